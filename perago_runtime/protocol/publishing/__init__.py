"""How work becomes one commit on a branch. Start with `publish.py`."""
