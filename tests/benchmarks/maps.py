"""A derived map on real servers, beside Snakemake on the local disk."""

import os
import re
import runpy
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from statistics import median
from unittest.mock import patch

import httpx

from perago_runtime import submit
from tests.benchmarks import floor, page
from tests.benchmarks.floor import Files
from tests.benchmarks.rig import OURS, Rig, install, progress
from tests.benchmarks.table import Table, duration, mebibytes, ratio
from tests.benchmarks.workers import LONGEST_TASK, Home, Worker
from tests.support import CHECKOUT, eventually

ROWS = ["map", "parts", "slots"]
PARTS, MANY_PARTS, SLEEPERS, SIZE = 2000, 20_000, 200, 64
SNAKEMAKE = "snakemake==9.27.2"
# A shell command is its quickest kind of rule.
SNAKEFILE = """
rule all:
    input: expand("out/{name}/loud", name=glob_wildcards("data/{name}").name)

rule shout:
    input: "data/{name}"
    output: "out/{name}/loud"
    shell: "tr a-z A-Z < {input} > {output}"
"""


@dataclass(frozen=True)
class Timed:
    seconds: float
    ran: int
    requests: int
    commits: int
    tasks: int
    """In the run and in its round together."""
    id: str


@dataclass(frozen=True)
class Pipeline:
    rig: Rig
    flow: object
    workers: list[Worker]

    def run(self, repository: str, **params) -> Timed:
        lakefs, conductor = self.rig.lakefs, self.rig.conductor
        commits, requests, began = len(lakefs.log(repository)), _requests(self.rig), time.perf_counter()
        status = submit(self.flow, params, on=f"{repository}/main").wait(LONGEST_TASK)
        seconds, requests = time.perf_counter() - began, _requests(self.rig) - requests
        if status.state != "finished":
            raise RuntimeError(f"The map is {status.state}: {status.reason}")
        tasks = conductor.workflow(status.id)["tasks"]
        if round := tasks[-1]["outputData"]["perago"].get("round"):
            tasks += conductor.workflow(round)["tasks"]
        return Timed(
            seconds,
            status.result["ran"],
            requests,
            len(lakefs.log(repository)) - commits,
            len(tasks),
            status.id,
        )


def incremental(rig: Rig) -> Table:
    header = ["perago-runtime", "Snakemake", "Times faster", "Calls", "Commits", "lakeFS requests"]
    table = Table([f"{PARTS:,} parts at `-j 2`", *header])
    if not rig.wants("map"):
        return table
    progress(f"{PARTS:,} parts")
    with _pipeline(rig, 1, 2) as pipeline, _filled(rig, PARTS) as repository:
        ours = _three_ways(rig, lambda: pipeline.run(repository), lambda: _write(rig, repository, 1))
    theirs = _snakemake(rig) if rig.peer else [[None]] * 3
    for title, runs, others in zip(["First run", "No change", "One part changed"], ours, theirs, strict=True):
        seconds, other = median(run.seconds for run in runs), others[0] and median(others)
        counts = (f"{max(getattr(run, name) for run in runs):,}" for name in ("ran", "commits", "requests"))
        table.add(title, duration(seconds), duration(other), ratio(other, seconds), *counts)
    return table


def growth(rig: Rig) -> Table:
    table = Table(
        ["Parts at `-j 2`", "First run", "Times the first row", "Tasks", "Peak memory above idle", "Its page"]
    )
    times = []
    for count in (PARTS, MANY_PARTS) if rig.wants("parts") else ():
        progress(f"{count:,} parts, with memory")
        with (
            _pipeline(rig, 1, 2) as pipeline,
            _filled(rig, count) as repository,
            pipeline.workers[0].growth(0.25) as grown,
        ):
            times.append((run := pipeline.run(repository)).seconds)
        table.add(
            f"{count:,}",
            duration(run.seconds),
            ratio(run.seconds, times[0]),
            str(run.tasks),
            mebibytes(grown.bytes),
            duration(page.seconds_for(rig, f"runs/{run.id}")),
        )
    return table


def spread(rig: Rig) -> Table:
    table = Table([f"{SLEEPERS} parts that each sleep 0.2 s", "Time", "Times faster"])
    times = []
    for title, workers, slots in [("1 slot", 1, 1), ("8 slots of two workers", 2, 4)] * rig.wants("slots"):
        progress(title)
        with _pipeline(rig, workers, slots) as pipeline, _filled(rig, SLEEPERS) as repository:
            times.append(pipeline.run(repository, seconds=0.2).seconds)
        table.add(title, duration(times[-1]), ratio(times[0], times[-1]))
    return table


def _three_ways(rig: Rig, run: Callable, change_one: Callable) -> list[list]:
    return [[run()], [run() for _ in range(rig.runs)], [(change_one(), run())[1] for _ in range(rig.runs)]]


def _snakemake(rig: Rig) -> list[list[float]]:
    program = install(SNAKEMAKE, CHECKOUT / ".venv-snakemake", "snakemake")
    progress("The same with Snakemake")
    (data := rig.folder / "snakemake" / "data").mkdir(parents=True)
    data.with_name("Snakefile").write_text(SNAKEFILE)
    for number in range(PARTS):
        (data / f"part-{number:05}").write_bytes(os.urandom(SIZE))

    def run() -> float:
        began, env = time.perf_counter(), {"PATH": os.defpath, "HOME": str(data.parent)}
        subprocess.run(
            [program, "--cores", "2", "--quiet", "all"],
            cwd=data.parent,
            env=env,
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - began

    return _three_ways(rig, run, lambda: (data / "part-00000").write_bytes(os.urandom(SIZE)))


@contextmanager
def _pipeline(rig: Rig, workers: int, slots: int) -> Iterator[Pipeline]:
    """With workers that have done their imports, and opened their connections."""
    with ExitStack() as stack:
        home = stack.enter_context(Home.of(rig, OURS, "parts"))
        home.run("register", "parts")
        started = [
            Worker(rig, home.name, stack.enter_context(home.start("-j", str(slots)))) for _ in range(workers)
        ]
        eventually(lambda: all("ready for" in each.process.stderr for each in started), 120)
        stack.enter_context(patch.dict(os.environ, home.env))
        pipeline = Pipeline(rig, runpy.run_path(str(home.folder / "parts.py"))["flow"], started)
        with _filled(rig, 10) as repository:
            pipeline.run(repository)
        yield pipeline


@contextmanager
def _filled(rig: Rig, count: int) -> Iterator[str]:
    with rig.repository() as repository:
        _write(rig, repository, count)
        yield repository


def _write(rig: Rig, repository: str, count: int) -> None:
    floor.publish(rig.lakefs, repository, Files("part", count, SIZE), download=False)


def _requests(rig: Rig) -> int:
    """By lakeFS's own count."""
    page = httpx.get(httpx.URL(rig.lakefs.url).join("/metrics"), trust_env=False).text
    return round(sum(map(float, re.findall(r"^api_requests_total\S* (\S+)$", page, re.MULTILINE))))
