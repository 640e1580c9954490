"""The limits on promise 4 that `docs/explanation/promises.md` states, each shown at its smallest.

If one of these fails because the gap is closed, take the limit out of the docs and the simulation.
"""

import asyncio

from tests.protocol.story import story
from tests.simulation.faults import crash_before, lose_reply, orphan, stall, together

REUSE = {"on_retry": "reuse"}


@story
async def test_a_merge_that_was_cleared_before_a_termination_can_land_after_it(world):
    await world.attempt(faults={"merge": orphan(60)})
    world.conductor.terminate(world.workflow)
    await asyncio.sleep(120)

    assert len(world.publications) == 1


@story
async def test_a_first_delivery_that_changes_nothing_cannot_shut_out_a_merge_from_before_a_restart(world):
    await world.attempt(faults={"merge": orphan(60)})
    world.conductor.restart(world.workflow)
    done = await world.attempt({})
    await asyncio.sleep(120)

    assert done.ref == world.input_ref != world.head


@story
async def test_reuse_cannot_shut_out_the_merge_of_an_attempt_that_a_rerun_erased(world):
    await world.attempt(spec=REUSE, faults={"report": crash_before})
    await world.attempt(spec=REUSE, faults={"report": crash_before})
    await world.attempt(spec=REUSE, faults={"merge": orphan(60)})
    world.conductor.rerun(world.workflow, "t1")
    done = await world.attempt(spec=REUSE)
    await asyncio.sleep(120)

    assert world.stamp(world.head).supersedes == done.ref


@story
async def test_reuse_cannot_shut_out_the_merge_of_a_twin_that_does_other_work(world):
    await world.attempt(spec=REUSE, faults={"report": crash_before})
    await world.attempt({"new/b": b"2"}, spec=REUSE | {"prefix": "new"}, faults={"merge": orphan(60)})
    world.conductor.deliver_again(world.workflow)
    done = await world.attempt(spec=REUSE)
    await asyncio.sleep(120)

    assert world.stamp(world.head).supersedes == done.ref


@story
async def test_a_completion_that_was_held_up_is_accepted_once_a_rerun_revives_its_task_id(world):
    await world.attempt(faults={"report": orphan(60)})
    retry = await world.attempt({"data/b": b"2"})
    world.conductor.rerun(world.workflow, "t1")
    await asyncio.sleep(120)

    assert world.workflow.status == "COMPLETED"
    assert world.workflow.latest.output["workspace"]["ref"] == world.stamp(retry.ref).supersedes


@story
async def test_a_completion_that_was_held_up_is_accepted_once_a_lost_heartbeat_reopens_its_task(world):
    await world.attempt(seconds=11, faults={"renew": together(stall(30), lose_reply), "report": orphan(60)})
    world.begin({"data/b": b"2"}, seconds=100)
    await asyncio.sleep(200)

    first, second = world.workflow.tasks.values()
    assert (first.status, second.status) == ("COMPLETED", "COMPLETED")
    assert world.stamp(world.head).supersedes == first.output["workspace"]["ref"]
