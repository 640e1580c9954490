"""The worker: polling for attempts, and running their functions in child processes."""
