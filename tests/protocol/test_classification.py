"""Each row of the classification table, in `docs/explanation/protocol.md`."""

import asyncio

import pytest

from perago_runtime.ports.stamp import Stamp
from tests.protocol.story import FILES, WORK, story
from tests.simulation.faults import before, crash_after, crash_before, orphan

LOST_COMPLETION = {"report": crash_before}
REUSE = {"on_retry": "reuse"}
REBASE = {"on_advance": "rebase"}


@story
async def test_work_on_an_unmoved_branch_is_one_stamped_commit(world):
    done = await world.attempt({"data/a": b"1", "data/old": None}, result={"rows": 3})

    assert done.outcome.output == {
        "workspace": {"repository": "sales", "branch": "main", "refType": "commit", "ref": world.head},
        "result": {"rows": 3},
    }
    assert world.files == {"data/a": b"1", "other/keep": b"keep"}
    commit, stamp = world.lakefs.commits[done.ref], world.stamp(done.ref)
    assert commit.parents == (world.input_ref,) == (stamp.expected_head,) == (stamp.input_ref,)
    assert (stamp.key, stamp.fence, stamp.supersedes, stamp.result) == ("w1/clean", "hard", None, None)
    assert commit.message.startswith("sales.clean: write 1 file, delete 1 file in data/\n")
    assert list(world.lakefs.branches) == ["main"]


@story
async def test_a_retry_supersedes_a_commit_whose_completion_was_lost(world):
    await world.attempt({"data/a": b"1", "data/old": None}, faults=LOST_COMPLETION)
    kept = await world.attempt({"data/b": b"2"})

    assert world.files == FILES | {"data/b": b"2"}
    assert world.publications == [world.stamp(kept.ref).supersedes, kept.ref]


@story
async def test_a_retry_with_another_prefix_takes_back_what_was_written_in_the_old_one(world):
    await world.attempt(faults=LOST_COMPLETION)
    await world.attempt({"new/b": b"2"}, spec={"prefix": "new"})

    assert world.files == FILES | {"new/b": b"2"}


@story
async def test_a_first_delivery_that_changes_nothing_makes_no_commit(world):
    done = await world.attempt({})

    assert done.ref == world.input_ref == world.head


@story
async def test_a_retry_that_changes_nothing_shuts_out_a_merge_on_its_way(world):
    await world.attempt(faults={"merge": orphan(60)})
    kept = await world.attempt({})
    await asyncio.sleep(120)

    assert world.publications == [kept.ref]
    assert world.files == FILES


@story
async def test_after_a_restart_no_change_still_takes_back_the_earlier_commit(world):
    first = await world.attempt()
    world.conductor.restart(world.workflow)
    second = await world.attempt({})

    assert world.stamp(second.ref).supersedes == first.ref
    assert world.files == FILES


@story
async def test_an_attempt_that_finds_a_later_ones_commit_reports_nothing(world):
    world.start()
    later = Stamp("publish", "w1/clean", world.input_ref, "data", task_id="t9", scheduled=2 * 10**12)
    world.lakefs.write({"data/z": b"9"}, metadata=later.metadata())

    stale = await world.attempt()

    assert (stale.outcome, stale.error.code, stale.job.started) == (None, "attempt_stale", False)
    assert "report" not in stale.calls


@story
async def test_reuse_recovers_the_commit_and_the_result_without_running_the_function(world):
    await world.attempt(spec=REUSE, result={"rows": 3}, faults=LOST_COMPLETION)
    retry = await world.attempt({"data/b": b"2"}, spec=REUSE, result={"rows": 4})

    assert not retry.job.started
    assert retry.outcome.output["result"] == {"rows": 3}
    assert world.publications == [retry.ref]
    assert world.files == FILES | WORK


@story
async def test_reuse_takes_a_commit_that_lands_while_the_function_runs(world):
    await world.attempt(spec=REUSE, result={"rows": 3}, faults={"merge": orphan(5)})
    retry = await world.attempt({"data/b": b"2"}, spec=REUSE, result={"rows": 4}, seconds=10)

    assert retry.job.finished
    assert retry.outcome.output["result"] == {"rows": 3}
    assert world.publications == [retry.ref]


@story
async def test_reuse_past_an_attempt_in_between_carries_the_result_in_an_empty_commit(world):
    world.start(input={"params": {"n": 0}}, reevaluate=lambda i: i | {"params": {"n": 1 - i["params"]["n"]}})
    await world.attempt(spec=REUSE, result={"rows": 3}, faults=LOST_COMPLETION)
    await world.attempt({"data/b": b"2"}, spec=REUSE, faults={"merge": orphan(60)})
    third = await world.attempt({"data/c": b"3"}, spec=REUSE)
    await asyncio.sleep(120)

    assert not third.job.started
    assert third.outcome.output["result"] == {"rows": 3}
    assert world.stamp(third.ref).result == '{"rows":3}'
    assert world.publications == [world.stamp(third.ref).supersedes, third.ref]
    assert world.files == FILES | WORK


@pytest.mark.parametrize(
    ("first", "params"),
    [(REUSE, {"n": 2}), (REUSE | {"prefix": "/"}, {"n": 1}), ({}, {"n": 1})],
    ids=["other params", "other prefix", "no recorded result"],
)
@story
async def test_other_work_is_not_reused(world, first, params):
    world.start(input={"params": {"n": 1}}, reevaluate=lambda input: input | {"params": params})
    await world.attempt(spec=first, faults=LOST_COMPLETION)
    await world.attempt({"data/b": b"2"}, spec=REUSE)

    assert world.files == FILES | {"data/b": b"2"}


@story
async def test_a_twin_leaves_the_first_deliverys_commit_to_the_retry(world):
    await world.attempt(faults={"merge": crash_after})
    world.conductor.deliver_again(world.workflow)

    twin = await world.attempt({"data/b": b"2"})
    assert twin.failed_with == ("twin_delivery", False)
    assert world.files == FILES | WORK

    await world.attempt({"data/c": b"3"})
    assert world.files == FILES | {"data/c": b"3"}


@story
async def test_a_twin_may_reuse_the_first_deliverys_commit(world):
    await world.attempt(spec=REUSE, faults=LOST_COMPLETION)
    world.conductor.deliver_again(world.workflow)

    assert [(await world.attempt(spec=REUSE)).ref] == world.publications


@story
async def test_a_rerun_of_a_completed_task_fails_once_and_its_retry_supersedes(world):
    first = await world.attempt()
    world.conductor.rerun(world.workflow)

    assert (await world.attempt()).failed_with == ("twin_delivery", False)
    assert world.stamp((await world.attempt()).ref).supersedes == first.ref


@story
async def test_anothers_commit_fails_the_task_before_the_function_runs(world):
    world.start()
    theirs = world.lakefs.write({"other/x": b"x"}, "Reload prices")

    doomed = await world.attempt()

    assert doomed.failed_with == ("head_moved", True)
    assert not doomed.job.started
    assert f'{theirs[:8]} by "etl-bot": "Reload prices"' in doomed.outcome.reason
    assert f"start a new workflow from {theirs[:8]}" in doomed.outcome.reason


@story
async def test_a_write_between_the_check_and_the_merge_is_not_lost(world):
    done = await world.attempt(faults={"merge": before(world.writer({"data/a": b"theirs"}))})

    assert done.failed_with == ("head_moved", True)
    assert world.files == FILES | {"data/a": b"theirs"}
    assert list(world.lakefs.branches) == ["main"]


@story
async def test_anothers_commit_wins_over_reuse_and_the_reason_names_what_stays(world):
    await world.attempt(spec=REUSE, faults=LOST_COMPLETION)
    world.lakefs.write({"other/x": b"x"})

    retry = await world.attempt(spec=REUSE)

    assert retry.failed_with == ("head_moved", True)
    assert f"{world.publications[0][:8]} stays" in retry.outcome.reason


@story
async def test_rebase_publishes_over_a_commit_outside_the_prefix(world):
    await world.attempt(spec=REBASE, meanwhile=world.writer({"data2/x": b"x"}))

    assert world.files == FILES | WORK | {"data2/x": b"x"}


@story
async def test_rebase_after_a_refused_merge_loses_no_file_and_uploads_once(world):
    # This lakeFS drops a file in every three-way merge.
    race = [before(world.writer({f"other/{n}": b""})) for n in range(5)]

    done = await world.attempt(spec=REBASE, faults={"merge": race})

    assert world.files == FILES | WORK | {f"other/{n}": b"" for n in range(5)}
    assert world.publications == [done.ref]
    assert (done.calls.count("merge"), done.calls.count("upload")) == (6, 1)


@story
async def test_rebase_refuses_a_change_in_the_prefix_even_if_it_was_taken_back(world):
    world.start()
    world.lakefs.write({"data/old": b"new"})
    world.lakefs.write({"data/old": b"old"})

    assert (await world.attempt(spec=REBASE)).failed_with == ("head_moved", True)


@story
async def test_rebase_gives_up_on_a_branch_that_never_rests(world):
    race = [before(world.writer({"other/n": b"%d" % n})) for n in range(1000)]

    done = await world.attempt(spec=REBASE, faults={"merge": race})

    assert done.failed_with == ("contended", False)
    assert world.publications == []


@story
async def test_an_input_from_another_branch_is_refused(world):
    world.lakefs.create_branch("side", world.head)
    world.start(ref=world.lakefs.write({"other/x": b"x"}, branch="side"))

    assert (await world.attempt(spec=REBASE)).failed_with == ("not_an_ancestor", True)


@story
async def test_a_stamp_from_a_newer_release_is_refused(world):
    world.start()
    world.lakefs.write({}, metadata={"perago.format": "2"})

    done = await world.attempt(spec=REBASE)

    assert done.failed_with == ("unknown_format", True)
    assert "Upgrade perago-runtime" in done.outcome.reason


@pytest.mark.parametrize(("commits", "code"), [(10_000, "head_moved"), (10_001, "too_far_behind")])
@story
async def test_a_task_looks_back_ten_thousand_commits(world, commits, code):
    world.start()
    for _ in range(commits):
        world.lakefs.write({})

    assert (await world.attempt()).failed_with == (code, True)
