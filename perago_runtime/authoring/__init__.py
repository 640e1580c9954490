"""What a task author declares, and how it is found, described and called. Knows no server."""
