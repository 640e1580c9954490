"""The attempt fence, the lease and the report: who may act for a task."""

import asyncio
from itertools import repeat

import pytest

from perago_runtime.errors import TaskFailed
from tests.protocol.story import FILES, story
from tests.simulation.faults import after, lose_reply, lose_request, pause, slow, stall, together


@pytest.mark.parametrize("event", ["terminate", "time_out", "deliver_again", "rerun", "restart", "remove"])
@story
async def test_an_attempt_that_is_over_neither_merges_nor_reports(world, event):
    def happen():
        if event == "remove":
            world.conductor.workflows.clear()
        else:
            getattr(world.conductor, event)(world.workflow)
        if event in ("deliver_again", "rerun"):
            world.begin(seconds=5, raises=TaskFailed("Not this story's subject."))

    stale = await world.attempt(faults={"upload": after(happen)})

    assert (stale.outcome, stale.error.code) == (None, "attempt_stale")
    assert not {"merge", "report"} & set(stale.calls)
    assert [branch for branch, maker in world.lakefs.makers.items() if maker is stale]
    assert [branch for branch in world.lakefs.branches if world.lakefs.makers.get(branch) is stale] == []


@pytest.mark.parametrize("event", ["terminate", "time_out"])
@story
async def test_a_task_that_a_heartbeat_reopened_is_still_over(world, event):
    overwriting = together(
        stall(0.5), lambda _: world.loop.outside(0.2, getattr(world.conductor, event), world.workflow)
    )

    stale = await world.attempt(seconds=12, faults={"renew": overwriting})

    assert world.workflow.tasks["t1"].status == "IN_PROGRESS"
    assert (stale.outcome, world.publications) == (None, [])


@story
async def test_the_function_is_stopped_when_its_workflow_ends(world):
    stale = await world.attempt(seconds=3600, meanwhile=lambda: world.conductor.terminate(world.workflow))

    assert (stale.outcome, stale.job.finished) == (None, False)
    assert world.loop.time() < 11


@story
async def test_heartbeats_keep_a_short_lease_through_hours_of_work_and_lost_requests(world):
    world.timeouts = True
    world.start(lease=30)

    done = await world.attempt(seconds=7200, faults={"renew": [None, lose_request] * 400})

    assert world.publications == [done.ref]


@story
async def test_a_worker_that_was_paused_past_its_lease_does_not_undo_its_retry(world):
    sleeper = world.begin(faults={"commit": pause(3600)})
    await asyncio.sleep(700)
    kept = await world.attempt({"data/b": b"2"})

    assert (await sleeper.ended()).outcome is None
    assert world.publications == [kept.ref]
    assert world.files == FILES | {"data/b": b"2"}


@story
async def test_no_answer_from_the_orchestrator_means_no_merge(world):
    done = await world.attempt(faults={"run": [None, *[lose_request] * 10_000]})

    assert done.job.finished
    assert (done.outcome, world.publications) == (None, [])


@story
async def test_finished_work_waits_out_a_short_outage(world):
    world.start(lease=30)

    done = await world.attempt(faults={"run": [None, *[lose_request] * 3], "renew": [lose_request] * 3})

    assert world.publications == [done.ref]


@story
async def test_of_two_deliveries_at_once_only_the_later_publishes(world):
    first = world.begin(seconds=5)
    await asyncio.sleep(1)
    world.conductor.deliver_again(world.workflow)
    second = await world.attempt({"data/b": b"2"}, seconds=5)

    assert (await first.ended()).outcome is None
    assert world.publications == [second.ref]


@story
async def test_a_stale_twins_failure_does_not_fail_the_delivery_that_owns_the_task(world):
    first = world.begin(seconds=3, raises=TaskFailed("No luck."))
    await asyncio.sleep(1)
    world.conductor.deliver_again(world.workflow)
    await world.attempt(seconds=5)

    assert "report" not in first.calls
    assert world.workflow.status == "COMPLETED"


@story
async def test_the_report_waits_for_the_heartbeat_in_flight(world):
    done = await world.attempt(seconds=10, faults={"renew": stall(5)})
    await asyncio.sleep(60)

    assert done.times("report")[0] > done.times("renew")[0] + 5
    assert world.workflow.latest.status == "COMPLETED"


@story
async def test_a_completion_that_an_unanswered_heartbeat_overwrote_is_sent_again(world):
    def overwrite():
        world.conductor.write_back(actor, actor.delivery.task, held[0])

    held = []
    actor = world.begin(
        seconds=11, faults={"renew": together(lose_reply, held.append), "report": after(overwrite)}
    )
    await actor.ended()

    assert actor.calls.count("report") == 2
    assert world.workflow.latest.status == "COMPLETED"


@pytest.mark.parametrize(("fault", "sent"), [(lose_request, 2), (lose_reply, 1), (slow(3600), 2)])
@story
async def test_a_report_is_sent_until_the_task_is_over(world, fault, sent):
    done = await world.attempt(faults={"report": fault})

    assert world.workflow.status == "COMPLETED"
    assert (done.calls.count("report"), world.publications) == (sent, [done.ref])


@story
async def test_a_failed_clean_up_does_not_change_the_outcome(world):
    done = await world.attempt(faults={"delete_branch": repeat(lose_request)})

    assert world.publications == [done.ref]
    assert world.seen["branch_left"] == len(world.lakefs.branches) - 1 > 0
