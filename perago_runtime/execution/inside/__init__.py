"""What runs inside a task process. Start with `child.py`."""
