"""Folders that outlast their attempts, so that the next one downloads less. Each is kept in a slot."""
