"""Starting runs, and acting on them. `runs/` only reads."""
