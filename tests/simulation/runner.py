"""Playing seeds, and saying how to see a failed one again."""

from collections import Counter

from tests.simulation.chaos import Chaos
from tests.simulation.promises import Audit


class SeedFailed(AssertionError):
    def __init__(self, seed, error):
        super().__init__(seed, str(error))
        self.seed = seed

    def __str__(self):
        replay = f"python -m tests.simulation --replay {self.seed}"
        return f"Seed {self.seed} failed. {self.args[1]}\nReplay it with: {replay}"


def judge(world):
    Audit(world.play()).check()


def simulate(seeds):
    """Count what happened in these seeds. Raises `SeedFailed` for the first that breaks a promise."""
    seen = Counter()
    for seed in seeds:
        world = Chaos(seed)
        try:
            judge(world)
        except Exception as error:
            raise SeedFailed(seed, error) from error
        seen.update(world.seen)
        seen.update(f"workflows {workflow.status}" for workflow in world.conductor.workflows.values())
        seen["seeds"] += 1
        seen["workflows"] += len(world.conductor.workflows)
        seen["deliveries"] += sum(process.delivery is not None for process in world.processes)
        seen["commits"] += sum(landing.by is not None for landing in world.lakefs.landings)
    return seen
