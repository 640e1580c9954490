"""Whether an attempt may still merge and report. Start with `permit.py`."""
