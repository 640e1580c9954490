"""Pipelines on real Conductor and lakeFS, with real workers."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

import pytest

from perago_runtime import history, submit
from perago_runtime.authoring.loading.finding import load_one
from tests.benchmarks import floor
from tests.execution.lives import events, write
from tests.support import eventually

PATIENCE = 240

SOURCE = """
    from typing import Annotated
    from pydantic import BaseModel

    NAME, HOME = os.environ["TEST_NAME"], Path(__file__).parent
    ONE_RETRY = RetryPolicy(count=1, delay_seconds=0)
    QUICK = TaskControls(retry=ONE_RETRY, timeout=TimeoutPolicy(response_seconds=8))

    class Part(BaseModel):
        name: str
        seconds: float = 0

    def called(params):
        with (HOME / "calls").open("a") as calls:
            calls.write(params.name + "\\n")
        time.sleep(params.seconds)
        while (HOME / f"hold-{params.name}").exists():
            time.sleep(0.05)
        if (HOME / f"fail-{params.name}").exists():
            raise TaskTerminalError("As asked.")

    @task(
        name=f"{NAME}.shout",
        workspace=WorkspaceSpec(prefix="out/{name}", derived=True, on_advance="rebase"),
        controls=QUICK,
        version=os.environ.get("TEST_VERSION", "1"),
    )
    def shout(path: Path, params: Part, source: Annotated[Path, Input("data/{name}")]) -> dict:
        called(params)
        (path / "loud").write_bytes(source.read_bytes().upper())
        return {"size": source.stat().st_size}

    @task(name=f"{NAME}.rate", controls=QUICK)
    def rate(
        params: Part, fx: Annotated[Path, Input("fx", on=f"{NAME}/rates")], at: Annotated[str, Input("data")]
    ):
        called(params)
        return {"rate": fx.read_text(), "at": at}

    @task(name=f"{NAME}.keep")
    def keep(params: dict) -> dict:
        return params

    flow = Workflow(NAME)
    flow.map(shout, over="data/{name}", params=flow.params)

    limited = Workflow(f"{NAME}.limited", atomic=True, on_advance="rebase")
    timeout = TaskControls(timeout=TimeoutPolicy(seconds=2), limits=ExecutionLimits(concurrent_exec_limit=1))
    limited.map(shout, over="data/{name}", controls=timeout, on_error="skip", max_parallel=1)

    pinned = Workflow(f"{NAME}.pinned")
    first = pinned.step(rate, name="first", params={"name": "first"})
    rates = pinned.map(rate, over={"name": ["a", "b"]})
    pinned.step(keep, params={"all": [first.result, rates.result.results]})
"""


class Site:
    def __init__(self, perago, conductor, lakefs):
        self.perago, self.conductor, self.lakefs = perago, conductor, lakefs
        self.repo = lakefs.create_repository()
        self.on = f"{self.repo}/main"

    def serve(self, slots=2, **env):
        worker = self.perago.spawn("start", "job.py", "-j", slots, env=env)
        eventually(lambda: "ready for" in worker.stderr, PATIENCE)
        return worker

    def submit(self, what="flow", **params):
        found = load_one(f"job.py:{what}")
        return submit(getattr(found, "fn", found), params, on=self.on)

    def commit(self, files, branch="main"):
        return self.lakefs.commit(self.repo, branch, files)

    def outputs(self):
        return {key: data for key, data in self.lakefs.files(self.repo).items() if key.startswith("out/")}

    def calls(self):
        return sorted(Path("calls").read_text().split())


@pytest.fixture
def site(perago, conductor, lakefs, monkeypatch):
    site = Site(perago, conductor, lakefs)
    for name, value in (conductor.env | lakefs.env | {"TEST_NAME": site.repo}).items():
        monkeypatch.setenv(name, value)
    write(SOURCE)
    Path("calls").touch()
    assert [perago(*each).returncode for each in [("prepare", site.on), ("register", "job.py")]] == [0, 0]
    return site


def test_ten_backfills_on_one_branch_all_land_and_a_map_then_keeps_their_work(site):
    site.commit({f"data/{name}": b"x" for name in "0123456789"})
    runs = [site.submit("shout", name=name) for name in "0123456789"]
    site.serve(4)

    assert {run.wait(PATIENCE).state for run in runs} == {"finished"}
    assert site.submit().wait(PATIENCE).result == {
        "total": 10,
        "ran": 0,
        "kept": 10,
        "removed": 0,
        "failed": 0,
    }
    assert site.outputs() == {f"out/{name}/loud": b"X" for name in "0123456789"}


@pytest.mark.parametrize(("version", "again"), [("1", ["b"]), ("2", ["a", "b", "c"])])
def test_a_retry_runs_the_parts_that_are_left_and_those_whose_code_has_changed(site, version, again):
    site.commit({f"data/{name}": b"x" for name in "abc"})
    Path("fail-b").touch()
    worker, run = site.serve(), site.submit()
    assert run.wait(PATIENCE).reason.startswith("parts_failed: step shout: 1 of 3 parts failed. name=b")
    assert "The part name=b:" in site.perago("status", run.id).stdout
    worker.signal()
    worker.wait()
    Path("fail-b").unlink()
    site.serve(TEST_VERSION=version)

    run.retry()

    assert run.wait(PATIENCE).result["ran"] == len(site.outputs()) == 3
    assert site.calls() == sorted(["a", "b", "c", *again])


def test_a_retry_that_the_old_code_planned_keeps_none_of_its_work(site):
    site.commit({f"data/{name}": b"x" for name in "abc"})
    Path("fail-b").touch()
    worker, run = site.serve(), site.submit()
    assert run.wait(PATIENCE).state == "failed"
    Path("fail-b").rename("hold-b")
    run.retry()
    eventually(lambda: site.calls().count("b") == 2, PATIENCE)

    worker.signal()
    eventually(lambda: events(worker.stderr, "draining"), PATIENCE)
    worker.signal()
    worker.wait()
    Path("hold-b").unlink()
    site.serve(TEST_VERSION="2")

    assert (run.wait(PATIENCE).state, site.calls()) == ("finished", [*"aabbbcc"])


def test_status_counts_while_it_runs_and_a_cancel_stops_the_batches(site):
    site.commit({f"data/{name}": b"x" for name in "abc"})
    Path("hold-b").touch()
    worker, run = site.serve(), site.submit()
    eventually(lambda: (run.status().steps["shout"].parts or {}).get("ran") == 2, PATIENCE, interval=0.3)
    round = site.conductor.workflow(run.id)["tasks"][-1]["outputData"]["perago"]["round"]

    run.cancel()

    eventually(lambda: site.conductor.workflow(round)["status"] == "TERMINATED", PATIENCE, interval=0.3)
    eventually(lambda: any(each.get("batch") == 1 for each in events(worker.stderr, "stale")), PATIENCE)
    assert site.outputs() == {}
    Path("hold-b").unlink()
    run.retry()
    assert (run.wait(PATIENCE).result["ran"], site.calls()) == (3, ["a", "b", "b", "c"])


@pytest.mark.parametrize("what", ["flow", "limited"])
def test_it_conflicts_with_others_only_on_the_parts_that_it_ran(site, what):
    site.commit({"data/a": b"x", "data/b": b"x"})
    site.serve()
    site.submit(what).wait(PATIENCE)

    def overtaken_by(files):
        site.commit({"data/a": os.urandom(4)})
        Path("hold-a").touch()
        count, run = site.calls().count("a"), site.submit(what)
        eventually(lambda: site.calls().count("a") > count, PATIENCE)
        site.commit(files)
        Path("hold-a").unlink()
        return run.wait(PATIENCE)

    assert overtaken_by({"out/b/theirs": b"", "data/a": b"newer"}).state == "finished"
    assert "out/b/theirs" in site.outputs()
    assert overtaken_by({"out/a/theirs": b""}).reason.startswith("head_moved")


def test_a_part_that_runs_past_its_limit_fails_alone(site):
    site.commit({"data/a": b"x", "data/b": b"x"})
    Path("hold-a").touch()
    site.serve(1)

    step = site.submit("limited").wait(PATIENCE).steps["shout"]

    assert (step.failed_parts[0]["reason"].partition(":")[0], site.calls()) == (
        "budget_spent",
        ["a", "a", "b"],
    )
    assert list(site.outputs()) == ["out/b/loud"]


def test_a_run_sees_one_commit_of_another_branch_and_an_address_names_its_own(site):
    head = site.commit({"data/a": b"x"})
    site.lakefs.post(f"/repositories/{site.repo}/branches", json={"name": "rates", "source": "main"})
    site.commit({"fx": b"old"}, "rates")
    Path("hold-first").touch()
    lone = site.submit("rate", name="lone")
    site.serve()
    run = site.submit("pinned")
    eventually(lambda: "first" in site.calls(), PATIENCE)
    site.commit({"fx": b"new"}, "rates")
    Path("hold-first").unlink()

    seen = {"rate": "old", "at": f"lakefs://{site.repo}/{head}/data"}
    assert (run.wait(PATIENCE).result, lone.wait(PATIENCE).result) == ({"all": [seen, [seen, seen]]}, seen)


def test_a_hand_written_workflow_pins_once_for_all_its_steps(site):
    head = site.commit({"data/a": b"x"})
    site.lakefs.post(f"/repositories/{site.repo}/branches", json={"name": "rates", "source": "main"})
    site.commit({"fx": b"old"}, "rates")
    Path("hold-one").touch()
    workspace = {"repository": site.repo, "branch": "main", "ref": head}
    steps = [
        {
            "name": f"{site.repo}.rate",
            "taskReferenceName": name,
            "inputParameters": {"workspace": workspace, "params": {"name": name}},
        }
        for name in ("one", "two")
    ]
    id = site.conductor.post(
        "/workflow", json={"name": "own", "workflowDef": {"name": "own", "tasks": steps}}
    )
    site.serve()
    eventually(lambda: "one" in site.calls(), PATIENCE)
    site.commit({"fx": b"new"}, "rates")
    Path("hold-one").unlink()

    eventually(lambda: site.conductor.workflow(id)["status"] == "COMPLETED", PATIENCE, interval=0.3)
    assert [task["outputData"]["result"]["rate"] for task in site.conductor.workflow(id)["tasks"]] == [
        "old"
    ] * 2


def test_a_revert_and_a_new_branch_carry_the_right_records(site):
    site.commit({"data/a": b"x"})
    site.serve()
    site.submit().wait(PATIENCE)
    changed = site.commit({"data/a": b"y"})
    remade = site.submit().wait(PATIENCE).workspace["ref"]
    site.lakefs.post(f"/repositories/{site.repo}/branches", json={"name": "side", "source": "main"})
    site.on = f"{site.repo}/side"
    assert site.submit().wait(PATIENCE).result["kept"] == 1

    for commit in (remade, changed):
        site.lakefs.post(
            f"/repositories/{site.repo}/branches/side/revert", json={"ref": commit, "parent_number": 0}
        )

    assert (site.submit().wait(PATIENCE).result["kept"], site.calls()) == (1, ["a", "a"])


@pytest.mark.timeout(600)
def test_500_parts_survive_workers_that_are_killed_at_random(site):
    floor.publish(site.lakefs, site.repo, floor.Files("part", 500, 8))
    random, workers = Random(14), [site.serve(), site.serve()]
    run = site.submit(seconds=0.1)
    eventually(site.calls, PATIENCE)
    with ThreadPoolExecutor(1) as waiting:
        ending = waiting.submit(run.wait, 500)
        for _ in range(4):
            time.sleep(random.uniform(0.5, 2.5))
            workers.pop(random.randrange(2)).signal(signal.SIGKILL)
            workers.append(site.serve())
        while not ending.done():  # Conductor would notice a dead lead only after minutes.
            site.conductor.decide(run.id)
            time.sleep(1)

    files = site.lakefs.files(site.repo)
    assert ending.result().result == {"total": 500, "ran": 500, "kept": 0, "removed": 0, "failed": 0}
    assert all(
        files[f"out/{key[5:]}/loud"] == data.upper() for key, data in files.items() if key.startswith("data/")
    )
    assert [each.state for each in history(site.on) if each.task and each.state != "superseded"] == [
        "published"
    ]
    assert 500 < len(site.calls()) <= 500 + 4 * 2 * 17
    assert site.perago("sweep", site.repo).returncode == 0
    assert [name for name in site.lakefs.branches(site.repo) if name.startswith("perago")] == []
    assert site.submit(seconds=0.1).wait(PATIENCE).result["kept"] == 500
