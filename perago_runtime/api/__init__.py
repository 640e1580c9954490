"""The public functions that reach a back end, for scripts and notebooks."""
