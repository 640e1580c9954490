"""The production protocol on a virtual clock, against in-memory servers, from a seed.

`docs/explanation/simulation.md` has the method. `world.py` is the stage, `chaos.py` draws a play
from a seed, and `promises.py` judges it. `python -m tests.simulation --help` runs it.
"""
