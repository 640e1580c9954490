"""Workflows: compiling them, their built-in tasks, and starting, watching and steering runs."""
