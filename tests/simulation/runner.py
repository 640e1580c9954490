"""Playing seeds, and saying how to see a failed one again."""

from collections import Counter

from tests.simulation.chaos import Chaos
from tests.simulation.maps import MapChaos, audit
from tests.simulation.promises import Audit


class SeedFailed(AssertionError):
    def __init__(self, seed, error, maps=False):
        super().__init__(seed, str(error), maps)
        self.seed = seed

    def __str__(self):
        replay = f"python -m tests.simulation --replay {self.seed}" + " --maps" * self.args[2]
        return f"Seed {self.seed} failed. {self.args[1]}\nReplay it with: {replay}"


def judge(world):
    audit(world.play()) if isinstance(world, MapChaos) else Audit(world.play()).check()


def simulate(seeds, maps=False):
    """Count what happened in these seeds. Raises `SeedFailed` for the first that breaks a promise."""
    seen = Counter()
    for seed in seeds:
        world = (MapChaos if maps else Chaos)(seed)
        try:
            judge(world)
        except Exception as error:
            raise SeedFailed(seed, error, maps) from error
        seen.update(world.seen)
        ends = (
            [run["status"] for run in world.runs]
            if maps
            else [w.status for w in world.conductor.workflows.values()]
        )
        seen.update(f"workflows {status}" for status in ends)
        seen["seeds"] += 1
        seen["workflows"] += len(ends)
        seen["deliveries"] += sum(process.delivery is not None for process in world.processes)
        seen["commits"] += sum(landing.by is not None for landing in world.lakefs.landings)
    return seen
