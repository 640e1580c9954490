"""Both ports on SQLite and plain files, for development and tests."""
