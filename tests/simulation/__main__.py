"""Run the protocol under faults, from seeds, and check its promises."""

import argparse
import gc
import multiprocessing
import os
import signal
import sys
from collections import Counter
from functools import partial

from tests.simulation.chaos import Chaos
from tests.simulation.maps import MapChaos
from tests.simulation.runner import SeedFailed, judge, simulate

BATCH = 10_000


def replay(seed, maps=False):
    world = (MapChaos if maps else Chaos)(seed, traced=True)
    try:
        judge(world)
    except AssertionError as violation:
        print(*world.trace, f"Seed {seed} failed. {violation}", sep="\n")
        return 1
    except Exception:
        print(*world.trace, sep="\n")
        raise
    print(*world.trace, f"Seed {seed} passed.", sep="\n")
    return 0


def spread(seeds, jobs, maps):
    if jobs == 1:
        return simulate(seeds, maps)
    seen = Counter()
    with multiprocessing.Pool(jobs) as pool:
        for part in pool.imap(
            partial(simulate, maps=maps), (seeds[at : at + BATCH] for at in range(0, len(seeds), BATCH))
        ):
            seen += part
            print(f"{seen['seeds']:,} seeds have passed.", file=sys.stderr, flush=True)
    return seen


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many to run (default: %(default)s)")
    parser.add_argument("--first", type=int, default=0, help="the seed to start with")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one seed, and print all that happens")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes share the seeds")
    parser.add_argument("--maps", action="store_true", help="simulate maps instead of single tasks")
    options = parser.parse_args(arguments)
    if options.replay is not None:
        return replay(options.replay, options.maps)
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    try:
        seen = spread(range(options.first, options.first + options.seeds), options.jobs, options.maps)
    except SeedFailed as failure:
        print(failure)
        return 1
    for what, times in sorted(seen.items()):
        print(f"{times:>10,}  {what}")
    print(f"{options.seeds:,} seeds passed in {sum(os.times()[:4]):.0f} s of processor time.")
    return 0


if __name__ == "__main__":
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # A trace is often piped to `head` or `less`.
    gc.freeze()  # Collecting as often as usual takes a third of the time.
    gc.set_threshold(100_000)
    sys.exit(main())
