"""Graphs, children, signals and atomic publication. Both pairs of back ends must agree."""

import pytest

from perago_runtime import PeragoError, Workflow
from perago_runtime.errors import UsageError
from perago_runtime.workflows.runs.listing import list_runs
from tests.support import async_eventually
from tests.workflows.parts import Note, act, files, look, revert, write_a, write_b
from tests.workflows.world import PATIENCE, TAG, flow, scenario, states

TEXT = "${x} $${y} ${workflow.input.params} ${workflow.secrets.KEY} ${a${b}} $ { [b]é😀\n"


def two_writers(**options):
    made = flow(**options)
    both = [made.step(write_a, params=files(x="1")), made.step(write_b, params=files(y="1"), after=[])]
    made.step(look, after=both)
    return made


@scenario
async def test_text_reaches_every_task_unchanged(scene):
    made = flow()
    made.step(act, name="literal", params={"text": TEXT}, compensate=revert)
    given = made.step(act, name="given", params={"text": made.params["odd key"][1]})
    made.step(act, name="passed", params=given.result)
    sent = made.wait_for_signal("go")
    made.step(act, name="signalled", params={"text": sent.result.text})
    scene.fail("signalled")
    await scene.start(made, {"odd key": ["", TEXT]})
    await scene.signal("go", text=TEXT)

    assert (await scene.wait()).state == "rolled_back"
    assert [call.params for call in scene.seen.values()] == [{"text": TEXT}] * 5
    assert scene.seen["undo literal"].context["step_params"] == {"text": TEXT}


@scenario
async def test_parallel_writers_run_together_and_the_next_step_sees_them_all(scene):
    gates = scene.hold("write_a"), scene.hold("write_b")
    await scene.start(two_writers())
    await scene.reached("write_a"), await scene.reached("write_b")
    for gate in gates:
        gate.set()

    status = await scene.wait()

    assert status.result == {"files": {"a/x": "1", "b/y": "1"}}
    assert (status.workspace["ref"], await scene.commits()) == (await scene.head(), ["publish", "publish"])


@pytest.mark.parametrize(("on_advance", "state"), [("fail", "failed"), ("rebase", "finished")])
@scenario
async def test_parallel_writers_rebase_over_strangers_only_if_the_workflow_says_so(scene, on_advance, state):
    gate = scene.hold("write_b")
    await scene.start(two_writers(on_advance=on_advance))
    await scene.reached("write_b")
    await scene.commit({"theirs": "1"})
    gate.set()

    assert (await scene.wait()).state == state


@pytest.mark.parametrize(("theirs", "state"), [("c/theirs", "finished"), ("a/theirs", "failed")])
@scenario
async def test_an_atomic_run_that_rebases_loses_nobodys_commit(scene, theirs, state):
    gate = scene.hold("look")
    await scene.start(two_writers(atomic=True, on_advance="rebase"))
    await scene.reached("look")
    await scene.commit({theirs: "1"})
    gate.set()

    assert (await scene.wait()).state == state
    assert await scene.files() == {theirs: "1"} | ({"a/x": "1", "b/y": "1"} if state == "finished" else {})
    assert await scene.private_branches() == []


@scenario
async def test_an_atomic_run_that_changes_nothing_makes_no_commit(scene):
    made = flow(atomic=True)
    made.step(write_a)

    status = await scene.run(made)

    assert (status.state, await scene.commits(), await scene.private_branches()) == ("finished", [], [])


@scenario
async def test_max_parallel_holds_the_third_step_back(scene):
    made = flow(max_parallel=2)
    for name in "abc":
        made.step(act, name=name, after=[])
    gates = scene.hold("a"), scene.hold("b")
    await scene.start(made)
    await scene.reached("a"), await scene.reached("b")

    assert (await scene.status()).steps["c"].task_id is None
    for gate in gates:
        gate.set()
    assert ((await scene.wait()).state, scene.calls[2:]) == ("finished", ["c"])


@scenario
async def test_a_failed_optional_step_is_passed_over_and_not_confirmed(scene):
    made = flow()
    maybe = made.step(act, name="maybe", params={"text": "1"}, optional=True, confirm=revert)
    made.step(write_a, params=files(x="1"), optional=True)
    made.step(write_b, params=files(y="1"), optional=True, confirm=write_a)
    made.step(act, name="next", params={"text": maybe.result.text})
    scene.fail("maybe", "write_a", terminal=False)

    status = await scene.run(made)

    assert (status.state, status.result, status.steps["maybe"].attempts) == ("finished", {"text": ""}, 2)
    assert list(states(status).values()) == ["failed", "failed", "committed", "committed"]
    assert scene.calls[-2:] == ["next", "confirm write_b"]
    assert (await scene.files(), status.workspace["ref"]) == ({"a/y": "1", "b/y": "1"}, await scene.head())


def family(**options):
    child = Workflow("scenario.child", params=Note, **options)
    child.step(act, name="hold", params=child.params, confirm=revert, compensate=revert)
    child.step(write_a, name="one", params=files(x="1"), compensate="undo")
    child.step(write_a, name="two", params=files(y="1"), compensate="undo")
    child.step(act, name="answer", params=child.params)
    child.step(look, follow_up=True)
    parent = flow()
    inner = parent.step(child, params={"text": "hello"})
    beside = parent.step(write_b, params=files(z="1"), after=[])
    parent.step(act, name="last", params=inner.result, after=[beside])
    return parent


@pytest.mark.parametrize("atomic", [False, True])
@scenario
async def test_a_childs_confirms_and_follow_ups_wait_for_its_parent(scene, atomic):
    status = await scene.run(family(atomic=atomic))

    assert (status.state, status.result, status.steps["child"].state) == (
        "finished",
        {"text": "hello"},
        "committed",
    )
    assert scene.calls[-3:] == ["last", "confirm child_hold", "child_look"]
    assert status.steps["child.look"].result == {"files": {"a/x": "1", "a/y": "1", "b/z": "1"}}
    assert (len(await scene.commits()), await scene.private_branches()) == (2 if atomic else 3, [])


@pytest.mark.parametrize("atomic", [False, True])
@scenario
async def test_a_child_is_compensated_when_its_parent_fails_later(scene, atomic):
    scene.fail("last")

    status = await scene.run(family(atomic=atomic))

    assert (status.state, status.steps["child"].state) == ("rolled_back", "rolled_back")
    assert (status.steps["child.one"].state, status.steps["child.look"].state) == ("rolled_back", "pending")
    assert (scene.calls[-2:], await scene.files()) == (["last", "undo child_hold"], {"b/z": "1"})


@scenario
async def test_a_signal_that_times_out_rolls_back_and_a_late_one_is_refused(scene):
    made = flow()
    made.step(act, name="a", compensate=revert)
    made.wait_for_signal("go", timeout=1)
    made.step(act, name="b")

    status = await scene.run(made)

    assert (status.state, scene.calls) == ("rolled_back", ["a", "undo a"])
    assert (status.steps["go"].state, status.reason.partition(":")[0]) == ("failed", "signal_timeout")
    with pytest.raises(PeragoError, match="stopped waiting"):
        await scene.signal("go")


@scenario
async def test_a_run_whose_signal_timed_out_cannot_be_retried(scene):
    made = flow()
    made.sleep("1s")
    made.wait_for_signal("go", timeout=1, after=[])

    assert (await scene.run(made)).state == "failed"
    with pytest.raises(PeragoError, match="timed out"):
        await scene.retry()


@scenario
async def test_a_signal_is_checked_and_may_be_repeated_but_not_changed(scene):
    made = flow()
    made.sleep(1)
    sent = made.wait_for_signal("go", timeout="1h")
    made.step(revert, params={"text": sent.result.text})
    await scene.start(made)

    with pytest.raises(UsageError, match="Did you mean 'go'"):
        await scene.signal("goo")
    await scene.signal("go", text="1")
    await scene.signal("go", text="1")
    with pytest.raises(PeragoError, match="other data"):
        await scene.signal("go", text="2")

    status = await scene.wait()
    assert (status.state, status.steps["go"].result, status.steps["sleep"].state) == (
        "finished",
        {"text": "1"},
        "committed",
    )


@scenario
async def test_a_cancelled_run_with_nothing_to_undo_resumes_at_its_signal(scene):
    made = flow()
    made.wait_for_signal("go")
    made.step(act)
    await scene.start(made)
    await scene.cancel()
    assert (await scene.wait()).state == "failed"

    await scene.resume()
    await scene.signal("go")

    assert ((await scene.wait()).state, scene.calls) == ("finished", ["act"])


@scenario
async def test_a_run_that_outlives_its_timeout_is_rolled_back(scene):
    made = flow(timeout=1)
    made.wait_for_signal("never")
    await scene.start(made)

    async def ended():
        await scene.apply_timeouts()
        return (await scene.status()).state == "failed"

    await async_eventually(ended, PATIENCE, interval=0.5)
    assert (await scene.status()).reason.startswith("timed_out: Workflow timed out")


@scenario
async def test_a_scheduled_run_is_skipped_while_the_one_before_is_going(scene):
    made = flow(schedule="0 3 * * *")
    made.step(write_a, params=files(x="1"))
    gate = scene.hold("write_a")
    first = await scene.start(made, _startedByScheduler="test")
    await scene.reached("write_a")

    await scene.start(made, _startedByScheduler="test")
    assert ((await scene.wait()).state, scene.calls) == ("skipped", ["write_a"])

    gate.set()
    scene.id = first
    assert (await scene.wait()).state == "finished"
    await scene.start(made, _startedByScheduler="test")
    assert (await scene.wait()).state == "finished"


@scenario
async def test_a_follow_up_that_was_overtaken_starts_again_from_the_head(scene):
    made = flow()
    made.step(act)
    made.step(write_a, name="index", params=files(x="1"), follow_up=True)
    gate = scene.hold("index")
    await scene.start(made)
    await scene.reached("index")
    await scene.commit({"a/theirs": "1"})
    gate.set()
    assert (await scene.wait()).steps["index"].reason.startswith("head_moved:")

    assert (await scene.retry()).steps["index"].state == "committed"
    assert await scene.files() == {"a/theirs": "1", "a/x": "1"}


@scenario
async def test_a_workflow_that_somebody_wrote_by_hand_has_a_status_and_one_from_the_future_is_not_listed(
    scene,
):
    step = {"name": "parts.act", "taskReferenceName": "theirs", "type": "SIMPLE", "inputParameters": {}}
    definition = {"name": f"by_hand_{scene.world.domain}", "version": 1, "schemaVersion": 2, "tasks": [step]}
    domains = {"*": scene.world.domain, TAG: scene.location.branch}
    output = {"outputParameters": {"workspace": {"ref": "theirs"}, "skipped": True}}
    scene.id = await scene.orchestrator.start(definition | output, {}, domain=domains)
    await scene.orchestrator.start(definition | {"metadata": {"perago": {"format": 2}}}, {}, domain=domains)

    status = await scene.wait()

    assert (status.state, status.workspace, states(status)) == ("finished", None, {"theirs": "committed"})
    assert [each async for each in list_runs(scene.orchestrator, name=definition["name"])] == []
