"""The tasks that the compiler adds to a workflow. They run in the worker's own process."""
