"""Between a commit and a folder on this machine."""
