"""The read-only page of `perago ui`. It shows what the commands compute, and decides nothing."""
