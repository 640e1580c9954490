"""Inputs, and the record by which finished work is not done again. Start with `part.py`."""
