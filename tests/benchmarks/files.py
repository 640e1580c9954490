"""What moving files costs: time beside the peer and the floor, and how memory and time grow with size."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from statistics import median

from tests.benchmarks import floor
from tests.benchmarks.floor import Files
from tests.benchmarks.rig import OURS, RELEASE, Rig, Runtime, progress, release
from tests.benchmarks.table import Table, duration, mebibytes, ratio
from tests.benchmarks.wire import wire_to
from tests.benchmarks.workers import Worker, worker

MIB = 2**20
TINY = Files("tiny", 1, 16)
MANY = Files("small", 2000, 4096)
ONE_OF_MANY = Files("small", 1, 4096)
LARGE = Files("large", 1, 256 * MIB)

WARM_UP = 10
SLOW = 10.0
"""A measurement is not repeated once it has taken this many seconds in all."""


@dataclass(frozen=True)
class Job:
    name: str
    title: str
    writes: Files
    given: Files | None = None
    warm: bool = False
    """The worker's previous task wrote the input. Otherwise the worker has never seen it."""
    repeats: int = 1
    delay: float = 0
    """Seconds that each of the worker's requests takes longer."""


JOBS = [
    Job("tiny", "One tiny file", TINY, TINY, warm=True, repeats=10),
    Job(
        "network", "The same, with 10 ms added to each request", TINY, TINY, warm=True, repeats=10, delay=0.01
    ),
    Job("create", "Create 2,000 files of 4 KiB", MANY),
    Job("cold", "Edit one of them, cold cache", ONE_OF_MANY, MANY),
    Job("warm", "The same, warm", ONE_OF_MANY, MANY, warm=True, repeats=3),
    Job("large", "Write one file of 256 MiB", LARGE),
    Job("beside", "Edit a small file beside it, warm", TINY, LARGE, warm=True, repeats=3),
]


def speed(rig: Rig) -> Table:
    table = Table(["Job", "perago-runtime", "perago 0.6.1", "Times faster", "Floor"])
    jobs = [job for job in JOBS if rig.wants(job.name)]
    if jobs and rig.conductor.launcher:
        progress("Warming up Conductor")  # Or whoever goes first would pay for its compiler.
        _task_time(rig, OURS, JOBS[0])
    for job in jobs:
        progress(job.title)
        ours = _task_time(rig, OURS, job)
        peer = _task_time(rig, rig.peer, job) if rig.peer else None
        least = None if job.delay else _floor_time(rig, job)
        table.add(job.title, duration(ours), duration(peer), ratio(peer, ours), duration(least))
    return table


def since_release(rig: Rig) -> Table:
    """The two workers take their tasks in turns, so that a change in the machine's load falls on both."""
    table = Table(["Job", "Now", f"Release {RELEASE}", "Times faster"])
    if rig.wants("release") and (released := release(rig.folder / "release")):
        progress("Beside the release")
        with ExitStack() as stack:
            sides = [
                (stack.enter_context(_started(rig, each)), stack.enter_context(rig.repository()))
                for each in (OURS, released)
            ]
            turns = [[each.time(asdict(TINY), name) for each, name in sides] for _ in range(10 * rig.runs)]
        now, before = map(median, zip(*turns, strict=True))
        table.add(JOBS[0].title, duration(now), duration(before), ratio(before, now))
    return table


def memory(rig: Rig) -> Table:
    table = Table(["Peak memory above idle", "perago-runtime", "perago 0.6.1"])
    if rig.wants("memory"):
        progress("Memory")
        for title, files, peer in [
            ("256 MiB", LARGE, rig.peer),
            ("2 GiB", Files("huge", 1, 2048 * MIB), None),
        ]:
            cells = [mebibytes(_growth(rig, runtime, files) if runtime else None) for runtime in (OURS, peer)]
            table.add(f"Write one file of {title}, and fetch another", *cells)
    return table


def scale(rig: Rig) -> Table:
    table = Table(["Files of 4 KiB", "Create", "Edit one, cold", "Edit one, warm", "Peak memory above idle"])
    for count in (2000, 20_000) if rig.wants("scale") else ():
        progress(f"{count:,} files")
        files = Files("small", count, 4096)
        jobs = [
            Job("", "", files),
            Job("", "", ONE_OF_MANY, files),
            Job("", "", ONE_OF_MANY, files, warm=True),
        ]
        times = [duration(_task_time(rig, OURS, job)) for job in jobs]
        table.add(f"{count:,}", *times, mebibytes(_growth(rig, OURS, files)))
    return table


def _task_time(rig: Rig, runtime: Runtime, job: Job) -> float:
    with _started(rig, runtime, job.delay) as running:
        return _median(rig, runtime, job, lambda name, files: running.time(asdict(files), name))


def _floor_time(rig: Rig, job: Job) -> float:
    return _median(
        rig, OURS, job, lambda name, files: floor.publish(rig.lakefs, name, files, download=not job.warm)
    )


def _median(rig: Rig, runtime: Runtime, job: Job, publish: Callable[[str, Files], float]) -> float:
    times: list[float] = []

    def is_enough() -> bool:
        return len(times) >= rig.runs * job.repeats or sum(times) > SLOW

    while not is_enough():
        with rig.repository(runtime) as repository:
            if job.given and job.warm and runtime is OURS:  # The peer keeps nothing between tasks.
                publish(repository, job.given)
            elif job.given:
                floor.publish(rig.lakefs, repository, job.given)
            times.append(publish(repository, job.writes))
            while job.warm and not is_enough():
                times.append(publish(repository, job.writes))
    return median(times)


def _growth(rig: Rig, runtime: Runtime, files: Files) -> int:
    with (
        _started(rig, runtime) as running,
        rig.repository(runtime) as empty,
        rig.repository(runtime) as full,
    ):
        floor.publish(rig.lakefs, full, files)
        with running.growth() as growth:
            running.time(asdict(files), empty)
            running.time(asdict(TINY), full)
        return growth.bytes


@contextmanager
def _started(rig: Rig, runtime: Runtime, delay: float = 0) -> Iterator[Worker]:
    """A worker that has done its imports and opened its connections."""
    with ExitStack() as stack:
        env = dict(runtime.env)
        for server in (rig.conductor, rig.lakefs) if delay else ():
            env |= stack.enter_context(wire_to(server, delay=delay)).env
        running = stack.enter_context(worker(rig, replace(runtime, env=env), "write_files"))
        with rig.repository(runtime) as repository:
            for _ in range(WARM_UP):
                running.time(asdict(TINY), repository)
        yield running
