"""Which files a task owns and reads: globs, areas and templates. All of it is pure."""
