"""Runs: what is started on the orchestrator, and how it ended."""
