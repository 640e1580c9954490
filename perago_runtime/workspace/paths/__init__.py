"""Between keys and the paths of files, and what can go wrong with either."""
