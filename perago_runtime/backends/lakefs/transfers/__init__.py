"""Moving objects' bytes, many at a time. Start with `channel.py`."""
