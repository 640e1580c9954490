"""Watches, keys, queues and schedules, on real servers and with real workers."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from pathlib import Path
from random import Random
from threading import Barrier
from zoneinfo import ZoneInfo

import httpx
import pytest

from perago_runtime import PeragoError, history, submit
from perago_runtime.authoring.loading.finding import load_one
from perago_runtime.workflows.builtin.watching import LOOK_SECONDS
from perago_runtime.workflows.steering.schedules import schedule_name
from tests.execution.lives import events, write
from tests.servers.postgresql import OnCluster
from tests.support import eventually

PATIENCE = 300

SOURCE = """
    from typing import Annotated
    from pydantic import BaseModel

    NAME, HOME = os.environ["TEST_NAME"], Path(__file__).parent
    QUICK = TaskControls(retry=RetryPolicy(delay_seconds=0), timeout=TimeoutPolicy(response_seconds=6))

    class Part(BaseModel):
        name: str = ""

    @task(name=f"{NAME}.shout", workspace=WorkspaceSpec(prefix="out/{name}", derived=True), controls=QUICK)
    def shout(path: Path, params: Part, source: Annotated[Path, Input("raw/{name}")]):
        (path / "loud").write_bytes(source.read_bytes().upper())

    @task(name=f"{NAME}.note", workspace=WorkspaceSpec(prefix="raw", include=["_seen"]), controls=QUICK)
    def note(path: Path, context: TaskContext):
        (path / "_seen").write_text(context.workflow_id)

    @task(name=f"{NAME}.work", controls=QUICK)
    def work(params: Part, context: TaskContext):
        (HOME / f"began-{params.name}").write_text(context.worker_id.split('-')[-3])
        while (HOME / f"hold-{params.name}").exists():
            time.sleep(0.05)
        time.sleep(0.3)
        if (HOME / f"fail-{params.name}").exists():
            raise TaskTerminalError("As asked.")

    watched = Workflow(f"{NAME}.watched", watch="raw")
    watched.map(shout, over="raw/{name}", exclude=["_seen"], max_parallel=2)
    watched.step(note)

    limited = Workflow(f"{NAME}.limited", params=Part, max_runs=2)
    limited.step(work, params=limited.params)

    plain = Workflow(f"{NAME}.plain", params=Part)
    plain.step(work, params={"name": "try"}, compensate=work)
    plain.step(work, name="second", params=plain.params)
"""


class Site:
    def __init__(self, perago, conductor, lakefs):
        self.perago, self.conductor, self.lakefs = perago, conductor, lakefs
        self.repo = lakefs.create_repository()
        self.on = f"{self.repo}/main"

    def do(self, *arguments):
        done = self.perago(*arguments)
        assert done.returncode == 0, done.stderr
        return done

    def serve(self, *options):
        worker = self.perago.spawn("start", "job.py", "-j", 4, *options)
        eventually(lambda: "ready for" in worker.stderr, PATIENCE)
        return worker

    def ask(self, path, **query):
        return self.conductor.request("GET", path, params=query).raise_for_status().json()

    def runs(self, name):
        found = self.ask("/workflow/search", query=f"workflowType IN ({name})", size=500)["results"]
        return [self.ask(f"/workflow/{each['workflowId']}") for each in found]


@pytest.fixture
def site(perago, conductor, lakefs, monkeypatch):
    site = Site(perago, conductor, lakefs)
    for name, value in (conductor.env | lakefs.env | {"TEST_NAME": site.repo}).items():
        monkeypatch.setenv(name, value)
    write(SOURCE)
    site.do("prepare", site.on)
    site.do("register", "job.py")
    yield site
    for id in site.ask(f"/workflow/running/perago.watch.{site.repo}.watched"):
        conductor.request("DELETE", f"/workflow/{id}")


def most_at_once(runs):
    """From the end of each run's wait for its turn to its own end, by Conductor's clock."""
    opened = [(t["endTime"], run) for run in runs for t in run["tasks"][:50] if is_opening(t)]
    moments = [each for time, run in opened for each in [(time, 1), (run["endTime"], -1)]]
    return max(accumulate(change for _, change in sorted(moments)))


def is_opening(task):
    return (task["referenceTaskName"], task["status"]) == ("perago_open_workflow", "COMPLETED")


def test_a_watched_pipeline_catches_up_through_kills_and_then_rests(site):
    name, random, wanted = f"{site.repo}.watched", Random(1), {}
    Path("new").mkdir()
    for _ in range(2):
        site.do("register", "job.py:watched", "--on", site.on)
    (watcher,) = site.ask(f"/workflow/running/perago.watch.{name}")
    worker = site.serve()
    for burst in range(3):
        for number in range(3):
            Path("new", file := random.choice("abcde")).write_text(text := f"x{burst}{number}")
            wanted[f"out/{file}/loud"] = text.upper().encode()
            site.do("put", "new", site.on, "--prefix", "raw")
        time.sleep(random.uniform(0, LOOK_SECONDS))
        worker.signal(signal.SIGKILL)
        worker = site.serve()

    def looks():
        return site.ask(f"/workflow/{watcher}")["tasks"][-1]

    def is_at_rest():
        notes, files = looks()["outputData"].get("perago", {}), site.lakefs.files(site.repo)
        is_done = wanted.items() <= files.items() and not site.ask(f"/workflow/running/{name}")
        return is_done and notes.get("seen") == next(history(site.on)).id and not notes["unpinned"]

    eventually(is_at_rest, PATIENCE)
    runs, commits, before, logged = site.runs(name), list(history(site.on)), looks(), worker.stderr
    claims = site.ask("/workflow/search", query=f"workflowType IN ({name},perago.watch.{name})")["totalHits"]
    eventually(lambda: looks()["pollCount"] >= before["pollCount"] + 4, PATIENCE)

    assert ({run["status"] for run in runs}, most_at_once(runs)) == ({"COMPLETED"}, 1)
    assert 1 <= len(runs) <= 10 and claims == len(runs) + 1
    assert (len(site.runs(name)), list(history(site.on)), worker.stderr) == (len(runs), commits, logged)
    assert (looks()["taskId"], looks()["retryCount"]) == (before["taskId"], before["retryCount"])


def test_eight_submits_of_one_key_at_once_give_one_run_in_each_of_fifty_rounds(site):
    flow, start = load_one("job.py:plain"), Barrier(8)

    def one(key):
        start.wait()
        return submit(flow, {"name": "a"}, key=key, labels={"round": key}).id

    with ThreadPoolExecutor(8) as pool:
        rounds = [set(pool.map(one, [f"order/{number} é"] * 8)) for number in range(50)]

    assert [len(ids) for ids in rounds] == [1] * 50
    assert {run["workflowId"] for run in site.runs(flow.name)} == set.union(*rounds)
    with pytest.raises(PeragoError, match="has the key 'order/0 é' already, with other params") as caught:
        submit(flow, {"name": "b"}, key="order/0 é")
    again = site.do(
        "submit", "job.py:plain", "--key", "order/0 é", "--params", '{"name": "a"}'
    ).stdout.strip()
    shown = site.do("status", again[:8], "--json").json
    assert (caught.value.code, {again}) == ("key_conflict", rounds[0])
    assert (shown["id"], shown["key"], shown["labels"]) == (again, "order/0 é", {"round": "order/0 é"})
    for (id,) in rounds:
        site.conductor.request("DELETE", f"/workflow/{id}/remove", params={"archiveWorkflow": "false"})


def test_twenty_runs_never_have_three_going(site):
    flow, workers = load_one("job.py:limited"), [site.serve(), site.serve()]
    for number in (3, 8):
        Path(f"hold-{number}").touch()
    runs = [submit(flow, {"name": str(number)}) for number in range(20)]

    eventually(Path("began-3").exists, PATIENCE)
    runs[3].cancel()
    assert runs[19].status().state == "queued"
    runs[15].cancel()
    holder = int(eventually(lambda: Path("began-8").exists() and Path("began-8").read_text(), PATIENCE))
    next(worker for worker in workers if worker.pid == holder).signal(signal.SIGKILL)
    Path("hold-8").unlink()

    ended = {number: run.wait(PATIENCE).state for number, run in enumerate(runs)}
    stored = [site.ask(f"/workflow/{run.id}") for run in runs]
    opened = [task["endTime"] for run in stored for task in run["tasks"] if is_opening(task)]
    assert {number for number, state in ended.items() if state != "finished"} == {3, 15}
    assert (most_at_once(stored), opened == sorted(opened), Path("began-15").exists()) == (2, True, False)


def test_a_schedule_keeps_to_its_zone_on_both_sides_of_a_clock_change(perago, start_conductor, monkeypatch):
    conductor = start_conductor({"conductor.scheduler.initialDelayMs": "100"})
    if not isinstance(conductor.launcher, OnCluster):
        pytest.skip("Conductor's next times are read from PostgreSQL: its API gives them only in UTC.")
    for name, value in conductor.env.items():
        monkeypatch.setenv(name, value)
    soon = (datetime.now(ZoneInfo("Europe/Paris")) + timedelta(seconds=70)).replace(second=0, microsecond=0)
    lines = {"winter": "30 6 24 3 *", "summer": "30 6 1 4 *", "soon": f"{soon.minute} {soon.hour} * * *"}
    write(f"""
        def note(params: dict):
            Path(__file__).with_name("fired").write_text(params["at"] + " " + params["day"])

        winter, summer, soon = flows = [
            Workflow(name, schedule=line, timezone="Europe/Paris") for name, line in {lines}.items()
        ]
        for flow in flows:
            flow.step(note, params={{"at": flow.run.scheduled, "day": flow.run.date}})
    """)
    assert perago("register", "job.py").returncode == 0
    perago.spawn("start", "job.py")

    def next_time(name):
        sql = f"select epoch_millis from scheduler_next_run where key = '{schedule_name(name)}'"
        return f"{datetime.fromtimestamp(int(conductor.launcher.cluster.query(sql)) / 1000, UTC):%d %b %H:%M}"

    assert (next_time("winter"), next_time("summer")) == ("24 Mar 05:30", "01 Apr 04:30")
    fired = eventually(lambda: Path("fired").exists() and Path("fired").read_text(), PATIENCE)
    assert fired == f"{soon.isoformat()} {soon.date()}"


def test_a_run_that_needs_a_person_is_counted_listed_retried_and_dismissed(site):
    flow, worker = load_one("job.py:plain"), site.serve("--listen", "127.0.0.1:0")
    Path("fail-b").touch(), Path("fail-").touch()
    good, bad = submit(flow, {"name": "a"}), submit(flow, {"name": "b"})
    assert [run.wait(PATIENCE).state for run in (good, bad)] == ["finished", "rollback_failed"]

    def listed():
        return site.do("status", "--attention", "--workflow", flow.name, "--json").json

    def metrics(of):
        return httpx.get(f"http://{events(of.stderr, 'listening')[0]['address']}/metrics").text

    assert [(case["id"], case["need"]) for case in listed()] == [(bad.id, "rollback_failed")]
    for series in [
        f'perago_runs_total{{state="finished",workflow="{flow.name}"}} 1.0',
        f'perago_runs_total{{state="rollback_failed",workflow="{flow.name}"}} 1.0',
        f'perago_rollbacks_total{{outcome="failed",workflow="{flow.name}"}} 1.0',
        f'perago_run_duration_seconds_count{{workflow="{flow.name}"}} 2.0',
    ]:
        eventually(lambda series=series: series in metrics(worker), PATIENCE)
    later = site.serve("--listen", "127.0.0.1:0")
    eventually(lambda: 'perago_runs_attention{need="rollback_failed"}' in metrics(later), PATIENCE)
    assert 'perago_runs_attention{need="rollback_failed"} 0.0' not in metrics(later)
    for retried in ([bad.id], [bad.id], [bad.id], []):
        swept = site.do("sweep", site.repo, "--retry", "--json").json["retried"]
        assert ([id for id in swept if id == bad.id], bad.wait(PATIENCE).state) == (
            retried,
            "rollback_failed",
        )
    site.do("dismiss", bad.id[:8])
    assert listed() == []
