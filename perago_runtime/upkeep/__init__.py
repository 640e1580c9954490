"""Looking after a repository: reading its history, giving it the fence, and sweeping it."""
