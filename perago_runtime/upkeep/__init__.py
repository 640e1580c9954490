"""Looking after a repository: reading its history and lineage, giving it the fence, and sweeping it."""
