"""Of the runs that want one thing, one decides at a time, and none waits for ever."""

import pytest

from perago_runtime.ports.orchestrator import NotYet, Run, TaskRecord
from perago_runtime.workflows.runs.turns import take_turn


def run(created, status, polls=1, *, run_status="RUNNING"):
    task = TaskRecord(f"task-{created}", "t", f"run-{created}", "decide", status, 1, 0, poll_count=polls)
    return Run(f"run-{created}", "w", run_status, created, (task,))


US = run(5, "IN_PROGRESS")


async def turn(*looks):
    left = list(looks)

    async def read():
        return [US, *left.pop(0)]

    others = await take_turn(US, "decide", read)
    assert left == []
    return others


@pytest.mark.parametrize("status", ["SCHEDULED", "IN_PROGRESS", "FAILED"])
async def test_an_older_run_that_is_undecided_goes_first(status):
    with pytest.raises(NotYet):
        await turn([run(1, status)])


async def test_those_that_have_decided_or_ended_or_are_younger_and_not_deciding_hold_nobody_up():
    others = [run(1, "COMPLETED"), run(2, "FAILED", run_status="FAILED"), run(9, "SCHEDULED")]

    assert await turn(others) == others


async def test_a_younger_run_that_may_not_have_seen_us_is_heard_out():
    assert await turn([run(9, "IN_PROGRESS")], [run(9, "COMPLETED")]) == [run(9, "COMPLETED")]


async def test_younger_runs_that_keep_coming_back_do_not_starve_us():
    later = [run(8, "IN_PROGRESS", polls=2), run(9, "IN_PROGRESS")]

    assert await turn([run(8, "IN_PROGRESS"), run(9, "SCHEDULED")], later) == later
