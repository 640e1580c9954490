"""Conductor moves large inputs and outputs to external storage, which may be down when they are needed."""

from dataclasses import replace
from itertools import count

import pytest

from perago_runtime import Workflow
from perago_runtime.errors import Unavailable
from perago_runtime.ports.orchestrator import Offloaded
from perago_runtime.settings import load_settings
from perago_runtime.workflows.manifest import OPEN
from tests.support import async_eventually
from tests.workflows.parts import act, files, write_a
from tests.workflows.world import flow, open_world

DOWN = Unavailable("The storage gave no answer.")


class Hiding:
    """An orchestrator whose runs are seen through a function."""

    def __init__(self, orchestrator, hide):
        self._orchestrator, self._hide = orchestrator, hide

    def __getattr__(self, name):
        return getattr(self._orchestrator, name)

    async def run(self, id):
        return self._hide(await self._orchestrator.run(id))


@pytest.fixture
def settings(monkeypatch, tmp_path):
    monkeypatch.setenv("PERAGO_HOME", str(tmp_path))
    return load_settings()


async def test_an_optional_childs_files_are_published_though_its_output_was_out_of_reach(settings):
    run, child = flow(atomic=True), Workflow("child")
    child.step(write_a, params=files(x="1"))
    run.step(child, optional=True)

    def hide(run):
        if [task.status for task in run.attempts("perago_settle_child")] != ["IN_PROGRESS"]:
            return run
        away = Offloaded("output", DOWN)
        tasks = (replace(t, output=away) if t.reference == "child_write_a" else t for t in run.tasks)
        return replace(run, tasks=tuple(tasks))

    async with open_world(settings, "scenes", None) as world:
        world.services.orchestrator = Hiding(world.services.orchestrator, hide)
        scene = await world.scene()

        assert ((await scene.run(run)).state, await scene.files()) == ("finished", {"a/x": "1"})


async def test_a_run_whose_input_is_out_of_reach_waits_for_its_turn(settings):
    locked = flow(max_runs=1)
    locked.step(write_a, params=files(x="1"))

    def hide(run):
        return replace(run, input=Offloaded("input")) if run.input.get("large") else run

    async with open_world(settings, "scenes", None) as world:
        world.services.orchestrator = Hiding(world.services.orchestrator, hide)
        first = await world.scene()
        first.hold("write_a")
        await first.start(locked)
        await first.reached("write_a")
        second = first.twin()
        await second.start(locked, large=True)

        async def has_decided():
            (opening,) = (await second.orchestrator.run(second.id)).attempts(OPEN)
            return opening.poll_count and opening.status != "IN_PROGRESS"

        await async_eventually(has_decided, 30)

        assert (await second.status()).state == "queued"


async def test_a_run_keeps_its_date_through_an_outage_of_the_storage(settings):
    dated, looks = flow(), count()
    dated.step(act, params={"text": dated.run.date})

    def hide(run):
        is_opening = any(task.status == "IN_PROGRESS" for task in run.attempts(OPEN))
        return replace(run, input=Offloaded("input", DOWN)) if is_opening and next(looks) < 2 else run

    async with open_world(settings, "scenes", None) as world:
        world.services.orchestrator = Hiding(world.services.orchestrator, hide)
        scene = await world.scene()

        assert (await scene.run(dated, _scheduledTime=86_400_000)).result == {"text": "1970-01-02"}
