"""Runs that take turns: keys, `max_runs`, and the list of those that need a person."""

import asyncio
import uuid

import pytest

from perago_runtime import PeragoError
from perago_runtime.ports.orchestrator import note_definition
from perago_runtime.workflows.runs.attention import RETRY_LIMIT, Attention, dismiss, spend_a_retry
from perago_runtime.workflows.runs.records import read_ledger
from perago_runtime.workflows.steering.keys import start_once
from tests.support import async_eventually
from tests.workflows.parts import act, files, revert, write_a, write_b
from tests.workflows.world import PATIENCE, flow, scenario


def locked(name="x", **options):
    run = flow(max_runs=1, **options)
    run.step(write_a, params=files(**{name: "1"}), compensate="undo")
    run.step(act, name="one", compensate=revert)
    run.step(act, name="two")
    return run


async def waits_behind(scene, other):
    async def advice():
        return other.id in ((await scene.status()).advice or "")

    async with asyncio.timeout(PATIENCE):
        while not await advice():
            await asyncio.sleep(0.2)
    return (await scene.status()).state


@scenario
async def test_queued_runs_go_oldest_first_and_pin_the_head_in_their_turn(scene):
    second, third, held = scene.twin(), scene.twin(), scene.hold("two")
    await scene.start(locked("x"))
    await scene.reached("two")
    await second.start(locked("y"))
    await third.start(locked("z"))
    assert (await waits_behind(second, scene), await waits_behind(third, second)) == ("queued", "queued")

    held.set()

    assert [(await each.wait()).state for each in (scene, second, third)] == ["finished"] * 3
    assert list(await scene.files()) == ["a/x", "a/y", "a/z"]


@scenario
async def test_a_run_keeps_its_turn_until_its_rollback_has_ended(scene):
    second, held = scene.twin(), scene.hold("undo one")
    scene.fail("two")
    await scene.start(locked("x"))
    await scene.reached("undo one")

    await second.start(locked("y"))

    assert (await waits_behind(second, scene), second.calls) == ("queued", [])
    held.set()
    assert ((await second.wait()).state, await scene.files()) == ("finished", {"a/y": "1"})


@scenario
async def test_a_follow_up_that_writes_keeps_the_turn(scene):
    second, held, run = scene.twin(), scene.hold("later"), locked()
    run.step(write_b, name="later", params=files(y="1"), follow_up=True)
    await scene.start(run)
    await scene.reached("later")

    await second.start(run)

    assert (await waits_behind(second, scene), second.calls) == ("queued", [])
    held.set()
    assert (await second.wait()).state == "finished"


@pytest.mark.parametrize("cancel", [False, True])
@scenario
async def test_a_terminated_run_is_rolled_back_before_the_next_has_its_turn(scene, cancel):
    first, undoing, second = scene.hold("two"), scene.hold("undo one"), scene.twin()
    await scene.start(locked("x"))
    await scene.reached("two")
    await second.start(locked("y"))
    await waits_behind(second, scene)

    await scene.orchestrator.terminate(scene.id, "In Conductor's own UI, which starts no rollback.")
    first.set()
    if cancel:
        await scene.cancel()

    await scene.reached("undo one")
    assert (await waits_behind(second, scene), second.calls) == ("queued", [])
    undoing.set()
    assert [(await each.wait()).state for each in (second, scene)] == ["finished", "rolled_back"]
    assert (await scene.files(), scene.calls.count("undo one")) == ({"a/y": "1"}, 1)


@scenario
async def test_a_terminated_run_that_was_dismissed_is_left_as_it_is(scene):
    held, second = scene.hold("two"), scene.twin()
    await scene.start(locked("x"))
    await scene.reached("two")
    await second.start(locked("y"))
    await scene.orchestrator.terminate(scene.id, "A person has seen to it.")
    held.set()
    await asyncio.sleep(0.1)

    await dismiss(scene.orchestrator, scene.id)

    assert ((await second.wait()).state, scene.calls[-1]) == ("finished", "two")


@scenario
async def test_a_retry_queues_again_and_can_be_cancelled_there(scene):
    run = flow(max_runs=1)
    run.step(act)
    second = scene.twin()
    scene.fail("act")
    assert (await scene.run(run)).state == "failed"
    held = second.hold("act")
    await second.start(run)
    await second.reached("act")
    scene.mend()

    await scene.resume()
    assert await waits_behind(scene, second) == "queued"
    await scene.cancel()
    assert (await scene.status()).state == "failed"
    await scene.resume()
    await waits_behind(scene, second)
    assert scene.calls == ["act"]
    held.set()

    assert ((await scene.wait()).state, scene.calls) == ("finished", ["act", "act"])


@scenario
async def test_runs_on_other_branches_do_not_count(scene):
    other = await scene.world.scene()
    scene.hold("two")
    await scene.start(locked())
    await scene.reached("two")

    assert (await other.run(locked())).state == "finished"
    await scene.cancel()


@scenario
async def test_a_key_is_text_and_starts_one_run(scene):
    definition, key = note_definition(f"keyed-{uuid.uuid4()}"), 'a/b ?&#%\' "é" ${x} AND *'

    def start(key):
        return start_once(scene.orchestrator, definition, {}, key, None)

    runs = await asyncio.gather(*(start(key) for _ in range(4)), start(key.upper()))

    assert [run.id == runs[0][0].id for run, _ in runs] == [True] * 4 + [False]
    assert sum(is_new for _, is_new in runs) == 2


@pytest.mark.parametrize(
    ("fails", "need"),
    [
        (["two", "undo one"], "rollback_failed"),
        (["confirm one"], "needs_confirm"),
        (["later"], "follow_up_failed"),
    ],
)
@scenario
async def test_a_run_needs_a_person_until_it_is_dismissed_or_mended(scene, fails, need):
    run = flow()
    run.step(act, name="one", compensate=revert, confirm=revert)
    run.step(act, name="two")
    run.step(act, name="later", follow_up=True)
    scene.fail(*fails)
    await scene.run(run)

    async def case():
        return await Attention(scene.orchestrator).open_case(await read_ledger(scene.orchestrator, scene.id))

    first = await case()
    assert (first.need, "As the test asked" in first.reason, "perago retry" in first.advice) == (
        need,
        True,
        True,
    )
    spent = [await spend_a_retry(scene.orchestrator, first, dry_run=False) for _ in range(RETRY_LIMIT + 1)]
    assert spent == [True] * RETRY_LIMIT + [False]
    await dismiss(scene.orchestrator, scene.id)
    assert await case() is None
    await scene.retry()
    assert (await case()).need == need
    scene.mend()
    await scene.retry()
    assert await case() is None
    with pytest.raises(PeragoError, match="needs nobody"):
        await dismiss(scene.orchestrator, scene.id)


@scenario
async def test_to_wait_for_a_signal_is_no_standstill(scene):
    run = flow()
    run.wait_for_signal("go")
    run.step(act)
    held, attention = scene.hold("act"), Attention(scene.orchestrator, still=-60)
    await scene.start(run)
    assert await attention.open_case(await read_ledger(scene.orchestrator, scene.id)) is None

    await scene.signal("go")
    await async_eventually(lambda: scene.calls, PATIENCE)

    assert (await attention.open_case(await read_ledger(scene.orchestrator, scene.id))).need == "stood_still"
    held.set()
