"""Run the benchmark, and print its tables as Markdown."""

import argparse
import os
import platform
import signal
import sys
from pathlib import Path

import psutil

from tests.benchmarks import crowd, files, maps, page, running
from tests.benchmarks.rig import PEER, Rig, open_rig
from tests.servers import Unavailable
from tests.support import CHECKOUT

SUITES = [files.speed, files.since_release, files.memory, files.scale]
SUITES += [running.capacity, running.flood, running.soak, crowd.crowd, crowd.command]
SUITES += [maps.incremental, maps.growth, maps.spread, page.branches]
ROWS = [
    *(job.name for job in files.JOBS),
    "release",
    "memory",
    "scale",
    *running.ROWS,
    *crowd.ROWS,
    *maps.ROWS,
    *page.ROWS,
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", default=[], choices=ROWS, help="by default, all")
    parser.add_argument("--no-peer", action="store_true", help=f"leave out {PEER} and Snakemake")
    parser.add_argument(
        "--peer", type=Path, default=CHECKOUT / ".venv-peer", metavar="DIR", help="the peer's environment"
    )
    parser.add_argument("--runs", type=int, default=3, metavar="N", help="take the median of N runs or more")
    options = parser.parse_args()
    if options.runs < 1:
        parser.error("--runs must be 1 or more")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    peer = None if options.no_peer else options.peer
    try:
        with open_rig(peer_environment=peer, runs=options.runs, only=options.only) as rig:
            print(machine(rig), flush=True)
            for suite in SUITES:
                if (table := suite(rig)).rows:
                    print(f"\n{table}", flush=True)
    except Unavailable as error:
        sys.exit(f"The benchmark needs Conductor and lakeFS, and cannot start one of them: {error}")


def machine(rig: Rig) -> str:
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()}, lakeFS {rig.lakefs.version()}, "
        f"Conductor {rig.conductor.version()}. Load average at the start: {os.getloadavg()[0]:.1f}."
    )


if __name__ == "__main__":
    main()
