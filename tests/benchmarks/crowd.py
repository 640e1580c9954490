"""What each task costs the servers when many run side by side, and what a command costs to start."""

import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from statistics import median

from tests.benchmarks.rig import OURS, Rig, progress
from tests.benchmarks.table import Table, duration, ratio
from tests.benchmarks.wire import wire_to
from tests.benchmarks.workers import LONGEST_TASK, Home
from tests.support.waiting import eventually

ROWS = ["crowd", "command"]
WIDTHS = [6, 15, 60, 150, 256]
WORKERS = 2


def crowd(rig: Rig) -> Table:
    table = Table(
        ["Writers on one branch", "Read from Conductor, each", "lakeFS requests, each", "Landed", "Retries"]
    )
    for width in WIDTHS if rig.wants("crowd") else ():
        progress(f"{width} writers")
        table.add(str(width), *_crowd(rig, width))
    return table


def command(rig: Rig) -> Table:
    table = Table(["Command", "Time", "Importing aiohttp and pydantic", "Ratio"])
    if rig.wants("command"):
        progress("A command")
        with Home.of(rig, OURS, "write_files") as home, rig.repository() as repository:
            for number in range(5):
                rig.lakefs.commit(repository, "main", {"a": b"%d" % number})
            bare = [sys.executable, "-c", "import aiohttp, pydantic"]
            both = [[*OURS.command, "log", f"{repository}/main", "-n", "3"], bare]
            rounds = [[_seconds(home, argv) for argv in both] for _ in range(3 * rig.runs)]
        ours, floor = map(median, zip(*rounds, strict=True))
        table.add("`perago log REPO/main -n 3`", duration(ours), duration(floor), ratio(ours, floor))
    return table


def _crowd(rig: Rig, width: int) -> list[str]:
    with ExitStack() as stack:
        conductor, lakefs = (stack.enter_context(wire_to(each)) for each in (rig.conductor, rig.lakefs))
        runtime = replace(OURS, env={**OURS.env, "BENCH_WRITERS": str(width)})
        home = stack.enter_context(Home.of(rig, runtime, "writers"))
        repository = stack.enter_context(rig.repository())
        before = len(rig.lakefs.log(repository))
        home.run("register", "writers")
        for _ in range(WORKERS):
            worker = stack.enter_context(home.start("-j", "4", env={**conductor.env, **lakefs.env}))
            eventually(lambda worker=worker: "ready for" in worker.stderr, 120)
        run = home.run("submit", "writers:flow", "--on", f"{repository}/main").strip()
        lakefs.requests = conductor.bytes_answered = 0
        status = f"/workflow/{run}/status"
        eventually(lambda: rig.conductor.get(status)["status"] != "RUNNING", LONGEST_TASK, interval=0.5)
        costs = [f"{conductor.bytes_answered / width / 1024:,.0f} KiB", f"{lakefs.requests / width:.0f}"]
        retries = sum(task["retryCount"] > 0 for task in rig.conductor.workflow(run)["tasks"])
        return [*costs, str(len(rig.lakefs.log(repository)) - before), str(retries)]


def _seconds(home: Home, argv: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(argv, env=home.env, cwd=home.folder, check=True, capture_output=True)
    return time.perf_counter() - began
