"""Between a commit and a folder on this machine. `folders.py` has the life of a task's folder."""
