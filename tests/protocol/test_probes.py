"""What is found out before the function runs, and what is remembered of it."""

import pytest

from perago_runtime.errors import Rejected
from perago_runtime.ports.store import MergeRefused
from perago_runtime.protocol.publishing.head_fence import PROBE_TRIES, HeadFence
from tests.protocol.story import story
from tests.simulation.faults import busy, lose_reply


def refuse(error):
    return lambda call: setattr(call, "refusal", error)


RULE = refuse(Rejected("Name a ticket.", terminal=True))


@pytest.mark.parametrize("fault", [busy, lose_reply])
@story
async def test_a_probe_that_gets_no_verdict_is_sent_again(world, fault):
    done = await world.attempt(faults={"private_merge": [fault] * 3})

    assert (world.stamp(done.ref).fence, world.seen["soft_fence"]) == ("hard", 0)


@pytest.mark.parametrize("mode", ["auto", "hard"])
@pytest.mark.parametrize("fault", [busy, refuse(MergeRefused("A firewall said no."))])
@story
async def test_a_probe_that_never_gets_one_fails_that_attempt_alone(world, mode, fault):
    world.fence = HeadFence(mode)

    first = await world.attempt(faults={"private_merge": [fault] * PROBE_TRIES})
    retry = await world.attempt()

    assert (first.outcome.terminal, first.job.started) == (False, False)
    assert world.stamp(retry.ref).fence == "hard"


@pytest.mark.parametrize("mode", ["auto", "soft"])
@story
async def test_staging_is_rehearsed_until_it_works_and_then_no_more(world, mode):
    world.fence = HeadFence(mode)
    refused = await world.attempt(faults={"commit": RULE})
    commits = []
    for number in range(2):
        world.start()
        commits.append((await world.attempt({"data/a": b"%d" % number})).calls.count("commit"))

    assert (refused.failed_with, refused.job.started) == (("request_rejected", True), False)
    assert commits == [2, 1]


@pytest.mark.parametrize("news", ["a new action", "a refusal"])
@story
async def test_a_new_rule_stops_the_next_task_before_its_function(world, news):
    await world.attempt(faults={"commit": [None, RULE]} if news == "a refusal" else {})
    if news == "a new action":
        world.lakefs.write({"_lakefs_actions/tickets.yaml": b"..."})
    world.start()

    refused = await world.attempt(faults={"commit": RULE})

    assert (refused.failed_with, refused.job.started) == (("request_rejected", True), False)
