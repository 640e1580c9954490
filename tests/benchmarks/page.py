"""What `perago ui` takes for a page, as what it shows grows."""

import time
from statistics import median

import httpx

from tests.benchmarks.rig import OURS, Rig, progress
from tests.benchmarks.table import Table, duration, ratio
from tests.benchmarks.workers import Home
from tests.support import eventually

ROWS = ["page"]
SHORT, LONG = 50, 10_000


def seconds_for(rig: Rig, path: str) -> float:
    with (
        Home.of(rig, OURS, "parts") as home,
        home.spawn("ui", "--listen", "127.0.0.1:0") as server,
    ):
        address, times = eventually(lambda: server.stdout.strip(), 60), []
        with httpx.Client(trust_env=False) as client:
            for _ in range(10):
                began = time.perf_counter()
                client.get(address + path).raise_for_status()
                times.append(time.perf_counter() - began)
    return median(times[1:])


def branches(rig: Rig) -> Table:
    table, times = Table(["Commits", "The branch's first page", "Times the first row"]), []
    for count in (SHORT, LONG) * rig.wants("page"):
        progress(f"A branch of {count:,} commits")
        repository = rig.lakefs.create_repository()  # With no fence, which would refuse these commits.
        for _ in range(count):
            rig.lakefs.post(
                f"/repositories/{repository}/branches/main/commits",
                json={"message": "One more", "allow_empty": True},
            )
        times.append(seconds_for(rig, f"branches/{repository}/main"))
        rig.lakefs.delete(f"/repositories/{repository}")
        table.add(f"{count:,}", duration(times[-1]), ratio(times[-1], times[0]))
    return table
