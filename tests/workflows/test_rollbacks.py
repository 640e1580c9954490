"""Policies, cancelling, and what a compensation is told. Both pairs of back ends must agree."""

import asyncio

import pytest

from perago_runtime import PeragoError
from perago_runtime.workflows.runs.listing import list_runs, orphans
from perago_runtime.workflows.runs.records import read_ledger
from perago_runtime.workflows.runs.status import status_of
from perago_runtime.workflows.steering.control import start_rollback
from tests.support import async_eventually
from tests.workflows.parts import act, files, look, revert, revert_blindly, write_a, write_b
from tests.workflows.world import PATIENCE, flow, scenario, states


def chain(names, **options):
    """Steps with compensations, one after another, and then `last`."""
    made = flow(**options)
    for name in names:
        made.step(act, name=name, params={"text": name}, compensate=revert)
    made.step(act, name="last")
    return made


def undone(scene):
    return [call.removeprefix("undo ") for call in scene.calls if call.startswith("undo ")]


@scenario
async def test_strict_sequential_goes_backwards_and_stops_at_the_first_error(scene):
    scene.fail("last", "undo b")

    status = await scene.run(chain("abc"))

    assert (status.state, undone(scene)) == ("rollback_failed", ["c", "b"])
    assert states(status) == {
        "a": "needs_rollback",
        "b": "rollback_failed",
        "c": "rolled_back",
        "last": "failed",
    }
    rollback = await status_of(scene.orchestrator, status.rollbacks[0])
    assert (states(rollback), scene.id in rollback.advice) == (
        {"c": "committed", "b": "failed", "a": "pending"},
        True,
    )
    listed = list_runs(scene.orchestrator, state="rollback_failed", name="scenario")
    assert await anext(each.run.id async for each in listed if each.run.id == scene.id)


@scenario
async def test_retry_with_backoff_outlasts_a_compensations_own_retries(scene):
    scene.fail("last")
    scene.fail("undo b", times=4, terminal=False)

    status = await scene.run(chain("ab", rollback_policy="retry_with_backoff"))

    assert (status.state, undone(scene)) == ("rolled_back", [*"bbbbb", "a"])
    assert status.steps["b"].compensation.attempts == 5


@scenario
async def test_the_circuit_breaker_goes_past_failures_until_three_come_in_a_row(scene):
    scene.fail("last", "undo f", "undo d", "undo c", "undo b")

    status = await scene.run(chain("abcdef", rollback_policy="circuit_breaker"))

    assert (status.state, undone(scene)) == ("rollback_failed", [*"fedcb"])
    assert (status.steps["a"].state, status.steps["e"].state) == ("needs_rollback", "rolled_back")
    scene.mend()
    assert ((await scene.retry()).state, undone(scene)[5:]) == ("rolled_back", [*"fdcba"])


@scenario
async def test_best_effort_runs_all_at_once_whatever_fails(scene):
    scene.fail("last", "undo c")
    slow = scene.hold("undo c")
    await scene.start(chain("abc", rollback_policy="best_effort_parallel"))
    await scene.reached("undo a")
    slow.set()

    status = await scene.wait()

    assert (status.state, sorted(undone(scene))) == ("rollback_failed", [*"abc"])
    assert [status.steps[name].state for name in "abc"] == ["rolled_back", "rolled_back", "rollback_failed"]


@scenario
async def test_grouped_parallel_finishes_a_layer_and_stops_before_the_next(scene):
    made = flow(rollback_policy="grouped_parallel")
    first = made.step(act, name="a", compensate=revert)
    layer = [made.step(act, name=name, after=[first], compensate=revert) for name in "bc"]
    made.step(act, name="last", after=layer)
    scene.fail("last", "undo c")
    slow = scene.hold("undo b")
    await scene.start(made)
    await scene.reached("undo b"), await scene.reached("undo c")
    slow.set()

    status = await scene.wait()

    assert status.state == "rollback_failed"
    assert [status.steps[name].state for name in "abc"] == [
        "needs_rollback",
        "rolled_back",
        "rollback_failed",
    ]
    scene.mend()
    assert ((await scene.retry()).state, undone(scene)[2:]) == ("rolled_back", ["c", "a"])


@scenario
async def test_undos_take_turns_under_a_parallel_policy_and_leave_other_files_alone(scene):
    await scene.commit({"a/changed": "0", "a/deleted": "0"})
    made = flow(rollback_policy="best_effort_parallel")
    made.step(write_a, name="one", params=files(changed="1", deleted=None, added="1"), compensate="undo")
    made.step(write_a, name="two", params=files(changed="2", added=None), compensate="undo")
    made.step(write_b, name="stays", params=files(kept="1"))
    made.step(act, name="last")
    scene.fail("last")
    last = scene.hold("last")
    await scene.start(made)
    await scene.reached("last")
    await scene.commit({"a/theirs": "1"})
    last.set()

    status = await scene.wait()

    assert (status.state, status.steps["stays"].state) == ("rolled_back", "committed")
    assert await scene.files() == {"a/changed": "0", "a/deleted": "0", "a/theirs": "1", "b/kept": "1"}
    undo = await scene.repository.resolve(status.steps["one"].compensation.commit)
    assert undo.metadata["perago.undoes"] == status.steps["one"].commit


@scenario
async def test_a_compensation_is_told_the_result_the_cause_and_the_steps_own_key(scene):
    scene.fail("last")

    await scene.run(chain("a"))

    step, compensation = scene.seen["a"], scene.seen["undo a"]
    assert compensation.params == compensation.context["step_params"] == {"text": "a"}
    assert compensation.context["cause"] == "task_failed: step last: As the test asked."
    assert compensation.context["idempotency_key"] == step.context["idempotency_key"]


@scenario
async def test_cancelling_twice_compensates_once_and_a_step_that_was_cut_off_gets_none(scene):
    made = flow()
    made.step(act, name="a", compensate=revert)
    made.step(act, name="b", params={"text": "b"}, compensate=revert_blindly)
    scene.hold("b")
    await scene.start(made)
    await scene.reached("b")

    await asyncio.gather(scene.cancel(), scene.cancel(), scene.cancel())
    status = await scene.wait()
    await scene.cancel()

    assert (status.state, (await scene.wait()).state, undone(scene)) == (
        "rolled_back",
        "rolled_back",
        ["b", "a"],
    )
    assert status.reason.startswith("cancelled:")
    assert (scene.seen["undo b"].params, scene.seen["undo b"].context["step_params"]) == (None, {"text": "b"})
    with pytest.raises(PeragoError, match="was rolled back"):
        await scene.retry()


@scenario
async def test_a_cut_off_step_whose_compensation_needs_a_result_is_named(scene):
    scene.hold("b")
    await scene.start(chain("ab"))
    await scene.reached("b")

    await scene.cancel()

    status = await scene.wait()
    assert (status.state, status.steps["b"].state, undone(scene)) == (
        "rollback_failed",
        "rollback_failed",
        [],
    )
    assert status.reason.startswith("no_result: compensating b:")
    assert ((await scene.retry(skip=["b"])).state, undone(scene)) == ("rolled_back", ["a"])


@scenario
async def test_undoing_a_cut_off_writer_moves_the_head_though_it_published_nothing(scene):
    made = flow()
    made.step(write_a, params=files(new="1"), compensate="undo")
    scene.hold("write_a")
    await scene.start(made)
    await scene.reached("write_a")

    await scene.cancel()

    assert ((await scene.wait()).state, await scene.commits(), await scene.files()) == (
        "rolled_back",
        ["undo"],
        {},
    )


@scenario
async def test_it_is_too_late_to_cancel_once_a_confirm_has_begun(scene):
    made = flow()
    made.step(act, name="a", confirm=revert, compensate=revert)
    confirming = scene.hold("confirm a")
    await scene.start(made)
    await scene.reached("confirm a")

    with pytest.raises(PeragoError, match="too late"):
        await scene.cancel()
    confirming.set()

    assert ((await scene.wait()).state, undone(scene)) == ("finished", [])


@scenario
async def test_a_cancel_that_loses_the_race_with_the_confirms_lets_the_run_finish(scene):
    made = flow()
    made.step(act, name="a", confirm=revert, compensate=revert)
    confirming = scene.hold("confirm a")
    await scene.start(made)
    await scene.reached("confirm a")
    ledger = await read_ledger(scene.orchestrator, scene.id)

    await scene.orchestrator.terminate(scene.id, "cancelled: It was looked at a moment earlier.")
    await start_rollback(scene.orchestrator, ledger, cancel=True)
    confirming.set()

    async def finished():
        return (await scene.status()).state == "finished"

    await async_eventually(finished, PATIENCE, interval=0.3)
    assert undone(scene) == []


@scenario
async def test_a_run_that_was_terminated_by_hand_is_found_and_rolled_back(scene):
    scene.hold("last")
    await scene.start(chain("a"))
    await scene.reached("last")

    await scene.orchestrator.terminate(scene.id, "In the UI.")

    status = await scene.status()
    assert (status.state, status.reason) == ("needs_rollback", "cancelled: In the UI.")
    found = orphans(scene.orchestrator, scene.location.repository)
    await start_rollback(
        scene.orchestrator, await anext(each async for each in found if each.run.id == scene.id)
    )
    assert ((await scene.wait()).state, undone(scene)) == ("rolled_back", ["a"])


@scenario
async def test_a_failure_lets_a_parallel_step_finish_so_that_it_can_be_compensated(scene):
    made = flow()
    made.step(act, name="a", params={"text": "a"}, compensate=revert)
    made.step(act, name="b", after=[])
    made.wait_for_signal("never", after=[])
    scene.fail("b")
    slow = scene.hold("a")
    await scene.start(made)

    async def has_failed():
        return (await scene.status()).steps["b"].state == "failed"

    await async_eventually(has_failed, PATIENCE, interval=0.3)
    slow.set()

    status = await scene.wait()
    assert (status.state, scene.seen["undo a"].params) == ("rolled_back", {"text": "a"})
    assert states(status) == {"a": "rolled_back", "b": "failed", "never": "pending"}


@scenario
async def test_parallel_participants_that_all_failed_can_be_retried(scene):
    made = flow()
    both = [made.step(act, name=name, after=[], compensate=revert) for name in "ab"]
    made.step(act, name="last", after=both)
    scene.fail("a", "b")
    assert (await scene.run(made)).state == "failed"
    scene.mend()

    assert ((await scene.retry()).state, sorted(scene.calls)) == ("finished", [*"aabb", "last"])


@scenario
async def test_a_compensation_in_an_atomic_run_sees_its_steps_files_and_the_target_never_does(scene):
    before = await scene.head()
    made = flow(atomic=True)
    made.step(write_a, params=files(x="1"), compensate=look)
    made.step(write_b, params=files(y="1"), compensate=write_a)
    made.step(act, name="last")
    scene.fail("last")

    status = await scene.run(made)

    assert status.state == "rolled_back"
    assert status.steps["write_a"].compensation.result == {"files": {"a/x": "1", "a/y": "1", "b/y": "1"}}
    assert (await scene.head(), await scene.private_branches()) == (before, [])


@scenario
async def test_registering_a_changed_workflow_leaves_a_run_its_own_rollback(scene):
    scene.fail("last")
    last = scene.hold("last")
    await scene.start(chain(["old"]))
    await scene.reached("last")
    other = await scene.world.scene()
    assert (await other.run(chain(["new"]))).state == "finished"
    last.set()

    assert ((await scene.wait()).state, undone(scene)) == ("rolled_back", ["old"])
