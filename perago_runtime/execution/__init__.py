"""Running authors' code, as a rule in processes of its own. `pool.py` is the worker's side of that."""
