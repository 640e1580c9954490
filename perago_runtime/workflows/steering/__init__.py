"""Starting runs, and acting on them. `runs/` tells how they stand."""
