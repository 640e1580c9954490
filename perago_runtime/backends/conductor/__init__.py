"""The Orchestrator port on a Conductor server."""
