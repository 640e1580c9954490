"""Many calls on many workers, as one commit. Start with `lead.py`."""
