"""Real workers on real servers, killed or overtaken at the worst moments."""

import asyncio
import signal
import uuid
from pathlib import Path

import pytest

from perago_runtime import history, submit
from perago_runtime.api.submit import RunHandle
from perago_runtime.authoring.loading.finding import load_one
from perago_runtime.backends.choose import Backends
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.wire import workspace_json
from perago_runtime.settings import load_settings
from perago_runtime.upkeep.prepare import prepare
from perago_runtime.workflows.steering.program import NO_DELAYS, program_for
from tests.support import eventually

pytestmark = pytest.mark.timeout(400)

MODULE = """\
import time
from pathlib import Path

from perago_runtime import *

CALLS = Path({calls!r})


def called(name, context):
    with CALLS.open("a") as calls:
        print(name, file=calls)
    if name in {hangs!r} and context.retry == 0:
        time.sleep(600)


@task(name="{name}.hold")
def hold(context: TaskContext) -> None:
    called("hold", context)


@task(name="{name}.release")
def release(context: TaskContext) -> None:
    called("release", context)


@task(name="{name}.write", workspace=WorkspaceSpec(prefix="data"))
def write(path: Path, context: TaskContext) -> None:
    (path / "file").write_text("new")
    called("write", context)


@task(name="{name}.refuse")
def refuse(context: TaskContext) -> None:
    raise TaskTerminalError("No.")


flow = Workflow("{name}", atomic={atomic})
{steps}
"""

MERGE = ("POST", "/merge/main$")
PATIENCE = 120


class Stage:
    def __init__(self, conductor, lakefs, perago, proxy):
        self.conductor, self.lakefs, self.perago = conductor, lakefs, perago
        self.to_lakefs, self.repo = proxy(lakefs), lakefs.create_repository()
        self.location, self._calls = Location(self.repo, "main"), Path("calls").absolute()
        self._calls.touch()

    def define(self, *steps, atomic=False, hangs=()):
        name = f"crash_{uuid.uuid4().hex[:12]}"
        lines = "\n".join(f"flow.step({step})" for step in steps)
        self.target = f"{name}.py"
        text = MODULE.format(name=name, calls=str(self._calls), hangs=hangs, atomic=atomic, steps=lines)
        Path(self.target).write_text(text)
        assert self.perago("register", self.target).returncode == 0
        self.flow = load_one(self.target)
        self._with_backends(lambda b: prepare(b.repository(self.repo), self.location, Observer()))
        self.before = self.lakefs.head(self.repo)

    def start_with_short_leases(self):
        program = program_for(self.flow, overrides=NO_DELAYS | {"responseTimeoutSeconds": 6})

        async def start(backends):
            await backends.orchestrator.register_workflows(program.companions)
            input = {"workspace": workspace_json(self.location, None)}
            return await backends.orchestrator.start(program.definition, input)

        return RunHandle(self._with_backends(start), load_settings())

    def worker(self):
        return self.perago.spawn("start", self.target, "-j", 2, env=self.to_lakefs.env)

    def kill(self, worker, workflow_id):
        """And wait until Conductor has given up on its attempt."""
        running = [
            t["taskId"] for t in self.conductor.workflow(workflow_id)["tasks"] if t["status"] == "IN_PROGRESS"
        ]
        worker.signal(signal.SIGKILL)

        def timed_out():
            self.conductor.decide(workflow_id)
            return all(self.conductor.get(f"/tasks/{id}")["status"] == "TIMED_OUT" for id in running)

        eventually(timed_out, PATIENCE, interval=0.5)

    def calls(self):
        return self._calls.read_text().split()

    def commits(self):
        log = self.lakefs.log(self.repo)
        return [c["metadata"]["perago.kind"] for c in log[: [c["id"] for c in log].index(self.before)]][::-1]

    def data(self):
        return self.lakefs.files(self.repo).get("data/file")

    def _with_backends(self, work):
        async def run():
            async with Backends(load_settings()) as backends:
                return await work(backends)

        return asyncio.run(run())


@pytest.fixture
def stage(conductor, lakefs, perago, proxy, monkeypatch):
    for name, value in (conductor.env | lakefs.env).items():
        monkeypatch.setenv(name, value)
    return Stage(conductor, lakefs, perago, proxy)


def test_an_atomic_run_survives_a_kill_in_a_step_and_on_both_sides_of_its_merge(stage):
    stage.define("write", atomic=True, hangs=["write"])
    run, worker = stage.start_with_short_leases(), stage.worker()
    eventually(lambda: "write" in stage.calls(), PATIENCE)
    stage.kill(worker, run.id)

    late, worker = stage.to_lakefs.on(*MERGE, times=None).hold(), stage.worker()
    first = late.wait(PATIENCE)
    stage.kill(worker, run.id)
    late.remove()
    assert stage.commits() == []

    unheard, worker = stage.to_lakefs.on(*MERGE).hold_reply(), stage.worker()
    unheard.wait(PATIENCE)
    eventually(stage.commits)
    stage.kill(worker, run.id)
    late.release()
    assert first.wait() == 412
    stage.worker()

    status = run.wait(PATIENCE)
    assert (status.state, stage.calls(), stage.data()) == ("finished", ["write", "write"], b"new")
    assert (stage.commits(), status.workspace["ref"]) == (["publish"], stage.lakefs.head(stage.repo))
    assert stage.perago("sweep", stage.repo).returncode == 0  # The killed workers' staging branches.
    assert stage.lakefs.branches(stage.repo) == ["main"]


def test_a_rollback_survives_a_kill_in_an_undo_and_in_a_compensation(stage):
    stage.define("hold, compensate=release", "write, compensate='undo'", "refuse", hangs=["release"])
    unheard = stage.to_lakefs.on(*MERGE, body="undo").hold_reply()
    run, worker = stage.start_with_short_leases(), stage.worker()
    unheard.wait(PATIENCE)
    eventually(lambda: stage.commits() == ["publish", "undo"])
    (rollback,) = run.status().rollbacks
    stage.kill(worker, rollback)

    worker = stage.worker()
    eventually(lambda: "release" in stage.calls(), PATIENCE)
    stage.kill(worker, rollback)
    assert run.status().state == "needs_rollback"
    stage.worker()

    assert run.wait(PATIENCE).state == "rolled_back"
    assert stage.calls() == ["hold", "write", "release", "release"]
    assert (stage.commits(), stage.data()) == (["publish", "undo"], None)


def test_a_cancel_races_with_the_atomic_publication(stage):
    stage.define("write", atomic=True)
    late = stage.to_lakefs.on(*MERGE).hold()
    run = submit(stage.flow, on=str(stage.location))
    stage.worker()
    merge = late.wait(PATIENCE)

    # The cancel is first: the merge that was on its way is shut out.
    run.cancel()
    assert run.wait(PATIENCE).state == "failed"
    late.release()
    assert (merge.wait(), stage.commits(), stage.data()) == (412, ["undo"], None)
    assert next(history(str(stage.location))).state == "published"

    # The merge is first: the run is past the point of no return, and finishes.
    unheard = stage.to_lakefs.on(*MERGE).hold_reply()
    run.retry()
    unheard.wait(PATIENCE)
    eventually(stage.data)
    run.cancel()
    eventually(lambda: run.status().state == "finished", PATIENCE, interval=0.5)
    assert (stage.commits(), stage.calls()) == (["undo", "publish"], ["write"])
