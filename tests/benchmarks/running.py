"""What a worker costs to keep: memory at rest, tiny tasks a second, and growth over many attempts."""

import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from statistics import median

import psutil

from tests.benchmarks.files import TINY
from tests.benchmarks.rig import OURS, Rig, Runtime, progress
from tests.benchmarks.table import Table, mebibytes, ratio
from tests.benchmarks.workers import Worker, worker

ROWS = ["idle", "throughput", "flood", "soak"]
SLOTS = 4
BATCH = 100
WARM_UP = 200
SOAK = 2000
FLOOD = 5_000_000
# As in a pod. The peer has no such option.
LISTEN = ("--listen", "127.0.0.1:0")


def capacity(rig: Rig) -> Table:
    table = Table(["A running worker", "perago-runtime", "perago 0.6.1", "Ratio"])
    if rig.wants("idle"):
        progress("Idle memory")
        ours, peer = (runtime and _idle_memory(rig, runtime) for runtime in (OURS, rig.peer))
        share = f"{ours / peer:.0%}" if ours and peer else "-"
        table.add("Idle memory at `-j 1`", mebibytes(ours), mebibytes(peer), share)
    if rig.wants("throughput"):
        progress("Tiny tasks a second")
        # In turns, so that a change in the machine's load falls on both.
        rounds = [[_rate(rig, each) for each in (OURS, rig.peer) if each] for _ in range(rig.runs)]
        for index, title in enumerate(
            [f"Tiny tasks a second at `-j {SLOTS}`", "Its own CPU for each, in ms"]
        ):
            ours, peer, *_ = [
                *(median(run[index] for run in runs) for runs in zip(*rounds, strict=True)),
                None,
            ]
            table.add(title, f"{ours:.1f}", f"{peer:.1f}" if peer else "-", ratio(ours, peer))
    return table


def flood(rig: Rig) -> Table:
    """Against the same lines sent to /dev/null, in a script."""
    table = Table(["A task that prints 1 GB", "Seconds", "Times a script's", "Growth of the worker's memory"])
    if rig.wants("flood"):
        progress("Printing 1 GB")
        with worker(rig, OURS, "print_lines") as running:
            running.time({"lines": 1})
            with running.growth() as growth:
                seconds = running.time({"lines": FLOOD})
        script = [sys.executable, "-c", f"for n in range({FLOOD}): print(f'{{n:199}}', flush=True)"]
        began = time.monotonic()
        subprocess.run(script, stdout=subprocess.DEVNULL, check=True)
        table.add(
            f"{FLOOD:,} lines",
            f"{seconds:.1f}",
            ratio(seconds, time.monotonic() - began),
            mebibytes(growth.bytes),
        )
    return table


def soak(rig: Rig) -> Table:
    table = Table([f"Attempts at `-j {SLOTS}`", "Memory", "Descriptors", "Processes", "Files", "Disk"])
    if rig.wants("soak"):
        with _worker(rig, OURS, SLOTS) as running, rig.repository() as repository:
            branches = _branches(rig, repository)
            for done in range(BATCH, WARM_UP + SOAK + 1, BATCH):
                _batch(running, repository, branches)
                if done >= WARM_UP and (done - WARM_UP) % (SOAK // 4) == 0:
                    progress(f"{done:,} attempts")
                    table.add(f"{done:,}", *_Footprint.of(running).cells())
    return table


@dataclass(frozen=True)
class _Footprint:
    memory: int
    descriptors: int
    processes: int
    files: int
    disk: int

    @classmethod
    def of(cls, running: Worker) -> "_Footprint":
        time.sleep(1)  # Clean-up follows the report.
        family = _family(running)
        paths = list((running.rig.folder / running.name / "workspaces").rglob("*"))
        disk = sum(path.lstat().st_blocks * 512 for path in paths)
        return cls(running.memory(), sum(each.num_fds() for each in family), len(family), len(paths), disk)

    def cells(self) -> list[str]:
        counts = map(str, (self.descriptors, self.processes, self.files))
        return [f"{self.memory / 2**20:.1f} MiB", *counts, f"{self.disk / 1024:,.0f} KiB"]


def _worker(rig: Rig, runtime: Runtime, slots: int):
    return worker(rig, runtime, "write_files", "-j", str(slots), *(LISTEN if runtime is OURS else ()))


def _idle_memory(rig: Rig, runtime: Runtime) -> int:
    """After one task, so that whatever is loaded on first use counts."""
    with _worker(rig, runtime, 1) as running, rig.repository(runtime) as repository:
        running.time(asdict(TINY), repository)
        time.sleep(1)
        return running.memory()


def _rate(rig: Rig, runtime: Runtime) -> tuple[float, float]:
    """Tasks a second, and the worker's milliseconds of CPU for each."""
    with ExitStack() as stack:
        running = stack.enter_context(_worker(rig, runtime, SLOTS))
        repository = stack.enter_context(rig.repository(runtime))
        _batch(running, repository, _branches(rig, repository, 3 * SLOTS, "warm"))
        branches, before = _branches(rig, repository), _cpu_seconds(running)
        rate = _batch(running, repository, branches)
        return rate, 1000 * (_cpu_seconds(running) - before) / BATCH


def _family(running: Worker) -> list[psutil.Process]:
    root = psutil.Process(running.process.pid)
    return [root, *root.children(recursive=True)]


def _cpu_seconds(running: Worker) -> float:
    return sum(times.user + times.system for times in (each.cpu_times() for each in _family(running)))


def _branches(rig: Rig, repository: str, count: int = BATCH, stem: str = "branch") -> list[str]:
    names = [f"{stem}-{number}" for number in range(count)]
    for name in names:
        rig.lakefs.post(f"/repositories/{repository}/branches", json={"name": name, "source": "main"})
    return names


def _batch(running: Worker, repository: str, branches: list[str]) -> float:
    """One task on each branch. Returns tasks a second, from the first start to the last end."""
    lakefs, conductor = running.rig.lakefs, running.rig.conductor
    places = [{"branch": name, "ref": lakefs.head(repository, name)} for name in branches]
    inputs = (
        {"params": asdict(TINY), "workspace": {"repository": repository, "refType": "commit", **place}}
        for place in places
    )
    runs = [conductor.post(f"/workflow/{running.name}", json=input) for input in inputs]
    running.wait(runs[-1])
    tasks = [conductor.workflow(run)["tasks"][0] for run in runs]
    tasks = [
        task if task["status"] == "COMPLETED" else running.wait(task["workflowInstanceId"]) for task in tasks
    ]
    return 1000 * len(tasks) / (max(t["endTime"] for t in tasks) - min(t["startTime"] for t in tasks))
