"""Each field of the publish budget has an effect, and so has each deadline."""

import asyncio
from itertools import pairwise, repeat

import pytest
from pytest import approx

from perago_runtime.errors import TaskFailed
from perago_runtime.ports.orchestrator import Released
from tests.protocol.story import story
from tests.simulation.faults import lose_request, slow

SET = {"lakefs_merge_timeout_seconds": 20, "conductor_completion_timeout_seconds": 5}


@pytest.mark.parametrize("seconds", [5, 40])
@story
async def test_the_merge_timeout_is_how_long_a_merge_is_waited_for(world, seconds):
    done = await world.attempt(budget={"lakefs_merge_timeout_seconds": seconds}, faults={"merge": slow(999)})

    assert done.failed_with == ("outcome_unknown", False)
    assert done.times("report")[0] - done.times("merge")[0] == approx(seconds, abs=0.2)


@pytest.mark.parametrize(
    ("budget", "last"),
    [
        ({}, 20),
        ({"observed_merge_p99_seconds": 8}, 12),
        ({"safety_margin_seconds": 4}, 16),
        ({"observed_merge_p99_seconds": 8, "safety_margin_seconds": 4}, 8),
    ],
)
@story
async def test_no_resend_starts_with_less_than_the_p99_and_the_margin_left(world, budget, last):
    done = await world.attempt(budget=SET | budget, faults={"merge": repeat(lose_request)})

    sent = done.times("merge")
    assert last - 1.5 < sent[-1] - sent[0] <= last


@pytest.mark.parametrize("seconds", [2, 30])
@story
async def test_the_completion_timeout_is_how_long_one_report_is_waited_for(world, seconds):
    budget = {"conductor_completion_timeout_seconds": seconds}

    done = await world.attempt(budget=budget, faults={"report": slow(999)})

    first, second = done.times("report")
    assert second - first == approx(seconds, abs=0.2)


@pytest.mark.parametrize(("lease", "interval", "expected"), [(600, 4, 4), (600, 25, 25), (6, 25, 2)])
@story
async def test_heartbeats_come_at_their_interval_or_at_a_third_of_the_lease(world, lease, interval, expected):
    world.start(lease=lease)

    done = await world.attempt(seconds=110, budget={"heartbeat_interval_seconds": interval})

    assert [b - a for a, b in pairwise(done.times("renew")[:4])] == approx([expected] * 3)


@pytest.mark.parametrize(("seconds", "renewals"), [(1, 0), (8, 1)])
@story
async def test_the_lease_is_renewed_before_a_merge_only_if_it_is_short_of_the_need(world, seconds, renewals):
    world.start(lease=30)

    done = await world.attempt(seconds=seconds, budget=SET)

    assert done.calls[: done.calls.index("merge")].count("renew") == renewals


@story
async def test_a_fresh_lease_is_enough_even_if_it_is_shorter_than_the_need(world):
    world.timeouts = True
    world.start(lease=3)

    done = await world.attempt(budget=SET, faults={"merge": slow(15)})

    assert world.publications == [done.ref]


@story
async def test_a_renewal_that_outlasts_the_lease_allows_no_merge(world):
    world.start(lease=3)

    done = await world.attempt(seconds=0, faults={"renew": repeat(slow(4))})

    assert done.failed_with == ("budget_spent", False)
    assert "merge" not in done.calls


@pytest.mark.parametrize(
    ("limit", "name"), [("timeout", "timeoutSeconds"), ("total_timeout", "totalTimeout")]
)
@pytest.mark.parametrize(("seconds", "publishes"), [(34, True), (36, False)])
@story
async def test_a_hard_timeout_must_leave_the_merge_and_the_completion(world, limit, name, seconds, publishes):
    world.start(**{limit: 60})

    done = await world.attempt(seconds=seconds, budget=SET)

    assert ("merge" in done.calls) == publishes
    if not publishes:
        assert done.failed_with == ("budget_spent", False)
        assert name in done.outcome.reason
        assert "needs 25 s" in done.outcome.reason


@story
async def test_the_total_timeout_counts_earlier_attempts(world):
    world.start(total_timeout=60)
    await world.attempt(seconds=40, raises=TaskFailed("No luck."))

    assert (await world.attempt(budget=SET)).failed_with == ("budget_spent", False)


@pytest.mark.parametrize(("timeout", "seconds"), [(1, 0), (5, 4), (60, 59)])
@story
async def test_fields_that_were_not_set_shrink_to_fit(world, timeout, seconds):
    world.timeouts = True
    world.start(lease=timeout, timeout=timeout)

    assert [(await world.attempt(seconds=seconds)).ref] == world.publications


@story
async def test_a_shrunken_merge_timeout_leaves_time_to_report(world):
    world.start(lease=10, timeout=10)

    done = await world.attempt(faults={"merge": slow(999)})

    assert done.failed_with == ("outcome_unknown", False)
    assert 7 < done.times("report")[0] < 9


@story
async def test_the_merge_timeout_never_shrinks_below_the_p99_and_the_margin(world):
    world.start(lease=10, timeout=10)

    done = await world.attempt(
        seconds=5, budget={"observed_merge_p99_seconds": 4, "safety_margin_seconds": 2}
    )

    assert done.failed_with == ("budget_spent", False)


@story
async def test_a_function_that_runs_past_the_hard_timeout_is_stopped(world):
    world.start(timeout=60)

    done = await world.attempt(seconds=3600)

    assert (done.failed_with, done.job.finished) == (("budget_spent", False), False)
    assert done.times("report") == approx([60], abs=0.1)


@story
async def test_under_the_soft_fence_no_merge_starts_once_a_slow_head_read_has_used_its_time(world):
    world.remove_hook()
    world.start(timeout=40)

    done = await world.attempt(budget=SET, faults={"head": [None, None, slow(21)]})

    assert done.failed_with == ("budget_spent", False)
    assert "merge" not in done.calls


async def drained(world, **options):
    actor = world.begin(**options)
    await asyncio.sleep(2)
    actor.drain()
    return await actor.ended()


@story
async def test_a_task_that_fits_in_the_shutdown_grace_publishes(world):
    done = await drained(world, seconds=30, budget={"worker_shutdown_grace_seconds": 40})

    assert world.publications == [done.ref]


@story
async def test_a_task_that_does_not_fit_is_handed_back_in_time_and_spends_no_retry(world):
    done = await drained(world, seconds=30, budget={"worker_shutdown_grace_seconds": 20})

    assert (done.outcome, done.job.finished) == (Released(), False)
    assert world.loop.time() < 2 + 20
    again = await world.attempt()
    assert (world.stamp(again.ref).task_id, world.stamp(again.ref).retry) == ("t1", 0)


@story
async def test_no_merge_starts_that_the_shutdown_grace_has_no_room_for(world):
    done = await drained(world, seconds=20, budget=SET | {"worker_shutdown_grace_seconds": 40})

    assert (done.outcome, done.job.finished, world.publications) == (Released(), False, [])


@story
async def test_a_task_with_a_merge_on_its_way_fails_instead_of_being_handed_back(world):
    done = await drained(world, budget={"worker_shutdown_grace_seconds": 20}, faults={"merge": slow(50)})

    assert done.failed_with == ("budget_spent", False)
