"""Runs that choose a path: conditions, the first of several signals, pivots, and children that may fail."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from perago_runtime import PeragoError, Workflow
from perago_runtime.ports.wishes import Wishes
from tests.workflows.parts import act, doubt, echo, files, hear, judge, look, revert, write_a, write_b
from tests.workflows.world import flow, scenario, states


@scenario
async def test_a_skipped_step_gives_none_and_is_neither_confirmed_nor_compensated(scene):
    run = flow()
    verdict = run.step(judge, params={"ok": False, "count": 3}).result
    no = run.step(write_a, name="no", params=files(x="1"), when=verdict.ok, compensate="undo")
    run.step(act, name="never", when=verdict.count != 3, compensate=revert, confirm=revert)
    run.step(write_b, name="yes", params=files(y="2"), when=~verdict.ok, confirm=judge)
    run.step(act, name="none", when=no.result == None)  # noqa: E711
    run.step(act, name="later", follow_up=True, when=verdict.count == 4)
    run.step(echo, params={"got": no.result.files, "count": verdict.count})

    status = await scene.run(run)

    assert (status.state, status.result.get("got"), await scene.files()) == ("finished", None, {"b/y": "2"})
    assert scene.calls == ["judge", "yes", "none", "echo", "confirm yes"]
    assert [name for name, state in states(status).items() if state == "skipped"] == ["no", "never", "later"]


@pytest.mark.parametrize("how", ["fails", "skipped", "runs"])
@scenario
async def test_no_result_is_none_and_not_a_model_of_defaults(scene, how):
    run = flow()
    first = run.step(judge, name="first", params={"ok": how != "skipped"}).result
    checked = run.step(judge, name="check", params={}, when=first.ok, optional=True)
    run.step(doubt, params=checked.result)
    scene.fail(*["check"] * (how == "fails"))

    assert (await scene.run(run)).result == {"is_none": how != "runs"}


@scenario
async def test_a_conditional_step_that_fails_beside_a_saga_step_fails_the_run(scene):
    run = flow()
    verdict = run.step(judge, params={})
    run.step(act, name="one", after=verdict, compensate=revert)
    run.step(act, name="two", after=verdict, when=verdict.result.ok)
    run.step(act, name="skipped", after=verdict, when=~verdict.result.ok, compensate=revert)
    run.step(act, name="last", after=["one", "two"])
    scene.fail("two")

    status = await scene.run(run)

    assert (status.state, sorted(scene.calls)) == ("rolled_back", ["judge", "one", "two", "undo one"])
    assert status.reason == "task_failed: step two: As the test asked."


@scenario
async def test_the_first_of_several_signals_chooses_the_path(scene):
    run = flow()
    answer = run.wait_for_any("approved", "rejected", name="answer", timeout="1h").result
    run.step(echo, name="ship", params={"by": answer.data.by}, when=answer.signal == "approved")
    run.step(echo, name="refund", params={"why": answer.data.why}, when=answer.signal == "rejected")
    run.wait_for_signal("done")
    await scene.start(run)

    await scene.signal("rejected", why="${late}")
    await scene.signal("rejected", why="${late}")
    with pytest.raises(PeragoError, match="has had 'rejected' in its place"):
        await scene.signal("approved")
    await scene.signal("done")
    status = await scene.wait()

    assert status.steps["answer"].result == {"signal": "rejected", "data": {"why": "${late}"}}
    assert (states(status)["ship"], status.steps["refund"].result) == ("skipped", {"why": "${late}"})


def with_a_pivot():
    run = flow()
    run.step(act, name="reserve", compensate=revert)
    run.step(act, name="charge", pivot=True)
    run.step(act, name="ship")
    return run


@scenario
async def test_a_pivot_that_fails_is_rolled_back_like_any_step(scene):
    scene.fail("charge")

    assert ((await scene.run(with_a_pivot())).state, scene.calls[-1]) == ("rolled_back", "undo reserve")


@scenario
async def test_after_the_pivot_a_run_only_goes_forward(scene):
    scene.fail("ship")
    held = scene.hold("charge")
    await scene.start(with_a_pivot())
    await scene.reached("charge")
    with pytest.raises(PeragoError, match="has reached its pivot"):
        await scene.cancel()
    held.set()
    assert (await scene.wait()).state == "needs_confirm"

    scene.mend()

    assert (await scene.retry()).state == "finished"
    assert scene.calls == ["reserve", "charge", "ship", "ship"]


@pytest.mark.parametrize(("theirs", "state"), [("b/x", "finished"), ("a/x", "needs_confirm")])
@scenario
async def test_after_the_pivot_only_a_commit_to_a_steps_own_files_stops_it(scene, theirs, state):
    run = with_a_pivot()
    run.step(write_a, params=files(y="1"))
    scene.fail("ship")
    await scene.run(run)
    await scene.commit({theirs: "theirs"})
    scene.mend()

    status = await scene.retry()

    assert (status.state, "a/y" in await scene.files()) == (state, state == "finished")
    assert ("Do the rest by hand" in (status.advice or "")) == (state != "finished")


@scenario
async def test_a_pivot_that_was_cut_off_leaves_all_as_it_is(scene):
    scene.hold("charge")
    await scene.start(with_a_pivot())
    await scene.reached("charge")

    await scene.orchestrator.terminate(scene.id, "In Conductor's own UI.")

    assert ((await scene.wait()).state, scene.calls) == ("needs_confirm", ["reserve", "charge"])


def shipping(**options):
    child = Workflow("shipping", **options)
    child.step(write_a, name="label", params=files(label="1"), compensate="undo")
    child.step(act, name="book", params={"text": "booked"}, compensate=revert, confirm=revert)
    child.step(act, name="send", params={"text": "sent"})
    child.step(act, name="track", params={"text": "tracked"})
    child.step(act, name="tell", follow_up=True)
    return child


@pytest.mark.parametrize("fails", [None, "shipping_send"])
@pytest.mark.parametrize("atomic", ["neither", "parent", "child", "both"])
@scenario
async def test_an_optional_child_is_all_or_nothing(scene, fails, atomic):
    run = flow(atomic=atomic in ("parent", "both"))
    child = run.step(shipping(atomic=atomic in ("child", "both")), optional=True)
    run.step(write_b, params=files(after="2"))
    run.step(echo, params={"last": child.result.text, "inner": child["book"].result.text})
    scene.fail(fails)

    status = await scene.run(run)

    found = {name: value for name, value in status.result.items() if value}
    assert (status.state, await scene.private_branches()) == ("finished", [])
    if fails:
        assert (found, await scene.files()) == ({}, {"b/after": "2"})
        assert scene.calls[2:] == ["shipping_send", "undo shipping_book", "write_b", "echo"]
        assert status.steps["shipping"].reason == "task_failed: step shipping.send: As the test asked."
        assert [state for name, state in states(status).items() if "shipping" in name] == [
            *("failed", "rolled_back", "rolled_back", "failed", "skipped", "skipped")
        ]
    else:
        assert found == {"last": "tracked", "inner": "booked"}
        assert (await scene.files(), scene.calls[-2:]) == (
            {"a/label": "1", "b/after": "2"},
            ["confirm shipping_book", "shipping_tell"],
        )


@pytest.mark.parametrize("fails", [["last"], ["shipping_send", "last"]])
@scenario
async def test_an_optional_childs_steps_are_compensated_once_when_the_run_fails_later(scene, fails):
    run = flow()
    run.step(act, name="first", compensate=revert)
    run.step(shipping(), optional=True)
    run.step(act, name="last")
    scene.fail(*fails)

    status = await scene.run(run)

    assert (status.state, await scene.files()) == ("rolled_back", {})
    assert [call for call in scene.calls if "undo" in call] == ["undo shipping_book", "undo first"]


@scenario
async def test_an_optional_child_that_cannot_be_compensated_fails_the_run(scene):
    run = flow()
    run.step(shipping(), optional=True)
    run.step(act, name="last")
    scene.fail("shipping_send", "undo shipping_book")
    assert (await scene.run(run)).state == "rollback_failed"

    scene.mend()

    assert ((await scene.retry()).state, await scene.files()) == ("rolled_back", {})
    assert "last" not in scene.calls


@scenario
async def test_after_a_pivot_a_retry_compensates_what_an_optional_child_left(scene):
    run = flow()
    run.step(act, pivot=True)
    run.step(shipping(), optional=True)
    scene.fail("shipping_send", "undo shipping_book")
    assert (await scene.run(run)).state == "needs_confirm"

    scene.mend()

    assert ((await scene.retry()).state, await scene.files()) == ("finished", {})


@scenario
async def test_a_signal_that_times_out_fails_only_its_optional_child(scene):
    run, child = flow(), Workflow("approval")
    child.step(act, name="ask", compensate=revert)
    child.wait_for_signal("yes", timeout=1)
    child.step(act, name="go")
    run.step(child, optional=True)
    run.step(act, name="last")

    status = await scene.run(run)

    assert (status.state, scene.calls) == ("finished", ["approval_ask", "undo approval_ask", "last"])
    assert status.steps["approval"].reason.startswith("signal_timeout: ")


@scenario
async def test_a_skipped_child_skips_its_confirms_and_follow_ups(scene):
    run = flow()
    child = run.step(shipping(atomic=True), when=run.step(judge, params={"ok": False}).result.ok)
    run.step(look)
    run.step(echo, params={"inner": child["book"].result.text})

    status = await scene.run(run)

    assert (status.state, scene.calls) == ("finished", ["judge", "look", "echo"])
    assert {state for name, state in states(status).items() if "shipping" in name} == {"skipped"}


@scenario
async def test_a_child_that_follows_up_is_a_saga_of_its_own(scene):
    run = flow()
    run.step(write_b, params=files(own="0"))
    run.step(shipping(), follow_up=True)
    scene.fail("send")
    status = await scene.run(run, **Wishes(labels={"team": "a"}).input())
    assert (status.state, states(status)["shipping"]) == ("finished", "failed")
    assert (await scene.files(), scene.calls[-1]) == ({"b/own": "0"}, "undo book")

    scene.mend()

    assert states(await scene.retry())["shipping"] == "committed"
    assert (await scene.files(), scene.calls[-1]) == ({"b/own": "0", "a/label": "1"}, "tell")
    assert all(call.context["labels"] == {"team": "a"} for call in scene.seen.values())


@scenario
async def test_a_follow_ups_failed_rollback_is_told_of_in_its_parent(scene):
    run = flow(on_end=hear)
    run.step(act, name="own")
    run.step(shipping(), follow_up=True)
    scene.fail("send", "undo book")

    status = await scene.run(run)

    assert "compensating book" in status.steps["shipping"].reason and "--skip book" in status.advice
    assert "rollback_failed" in scene.seen["on_end"].params["reason"]
    scene.mend()
    assert "another retry will then start again" in await scene.resume()
    await scene.wait()
    assert states(await scene.retry())["shipping"] == "committed"


@pytest.mark.parametrize(
    ("fails", "state"),
    [
        ([], "finished"),
        (["later"], "finished"),
        (["one"], "failed"),
        (["two"], "rolled_back"),
        (["two", "undo one"], "rollback_failed"),
        (["confirm one"], "needs_confirm"),
    ],
)
@scenario
async def test_on_end_is_told_once_each_time_that_the_run_comes_to_rest(scene, fails, state):
    run = flow(on_end=hear)
    run.step(act, name="one", compensate=revert, confirm=revert)
    run.step(act, name="two")
    run.step(act, name="later", follow_up=True)
    scene.fail(*fails)

    status = await scene.run(run)

    told = scene.seen["on_end"].params
    assert (scene.calls.count("on_end"), scene.calls[-1], states(status)["on_end"]) == (
        1,
        "on_end",
        "committed",
    )
    assert (told["id"], told["name"], told["state"]) == (scene.id, "scenario", state)
    assert ("As the test asked" in (told.get("reason") or "")) == bool(fails)
    if fails and state != "rolled_back":
        scene.mend()
        again = await scene.retry()
        assert (scene.calls.count("on_end"), scene.seen["on_end"].params["state"]) == (2, again.state)


@scenario
async def test_on_end_hears_of_a_cancel(scene):
    run = flow(on_end=hear)
    run.wait_for_signal("never")
    await scene.start(run)

    await scene.cancel()
    await scene.wait()

    assert (scene.calls, scene.seen["on_end"].params["reason"][:9]) == (["on_end"], "cancelled")


@scenario
async def test_the_runs_date_is_that_of_its_tick_in_its_zone(scene):
    run, child = flow(timezone="Europe/Paris"), Workflow("later")
    run.step(echo, params={"id": run.run.id, "at": run.run.scheduled, "day": run.run.date})
    child.step(echo, name="again", params={"day": child.run.date})
    run.step(child, follow_up=True)
    tick = datetime(2026, 3, 29, 23, 30, tzinfo=ZoneInfo("UTC"))

    status = await scene.run(run, _scheduledTime=int(tick.timestamp() * 1000))

    assert status.result == {"id": scene.id, "at": "2026-03-30T01:30:00+02:00", "day": "2026-03-30"}
    assert status.steps["later"].result == {"day": "2026-03-30"}


@scenario
async def test_labels_reach_steps_compensations_and_every_commit(scene):
    labels = {"ticket": '${workflow.input} "é" <b>', "a b": ""}
    run = flow()
    run.step(write_a, params=files(x="1"), compensate="undo")
    run.step(act, name="one", compensate=revert)
    run.step(act, name="two")
    scene.fail("two")

    status = await scene.run(run, **Wishes(labels=labels).input())

    log = [c async for c in scene.repository.log(await scene.head(), stop_at=scene.world.root)][:-1]
    assert (status.labels, [call.context["labels"] for call in scene.seen.values()]) == (labels, [labels] * 4)
    assert [commit.metadata["ticket"] for commit in log] == [labels["ticket"]] * 2
