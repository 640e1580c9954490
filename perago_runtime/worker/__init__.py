"""The worker: a long-lived process that polls for attempts, and carries each one out."""
