"""Params and results: between authors' types, JSON and JSON Schema."""
