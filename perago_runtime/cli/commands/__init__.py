"""The commands. Only the one that is run is imported."""
