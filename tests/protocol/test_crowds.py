"""What an attempt costs among many, and that the cheaper questions get the same answers."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from perago_runtime.errors import StaleAttempt
from perago_runtime.protocol.permission.attempt_fence import RunReader
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.publishing.turns import LONGEST_TURN
from tests.protocol.story import story
from tests.simulation.faults import before, slow, stall
from tests.simulation.safeguards import WITHOUT

REBASE = {"on_advance": "rebase"}
OF_CONDUCTOR = {"poll", "run", "renew", "report"}


async def writers(world, count, workers):
    """All start from one commit, each on a prefix of its own. A worker has four slots."""
    base, waiting, done = world.head, list(range(count)), []

    async def slot(fence):
        while waiting:
            prefix, world.fence = f"p{waiting.pop()}", fence
            world.start(ref=base)
            done.append(await world.begin({f"{prefix}/a": b"1"}, spec={"prefix": prefix, **REBASE}).ended())

    await asyncio.gather(*(slot(fence) for fence in [HeadFence() for _ in range(workers)] for _ in range(4)))
    return done


@story
async def test_a_crowd_on_one_branch_all_lands_at_a_flat_cost(world):
    done = await writers(world, 100, workers=2)

    assert len({each.ref for each in done}) == len(world.publications) == 100
    assert sum(call not in OF_CONDUCTOR for each in done for call in each.calls) <= 40 * 100


@story
async def test_the_slots_of_one_worker_never_race(world):
    done = await writers(world, 12, workers=1)

    assert [each.calls.count("merge") for each in done] == [1] * 12


@story
async def test_a_slot_that_is_stuck_holds_up_the_others_only_for_a_moment(world):
    stuck = world.begin(spec=REBASE, faults={"merge": slow(50)})
    await asyncio.sleep(2)
    world.start()
    other = await world.begin({"b/a": b"1"}, spec={"prefix": "b", **REBASE}, seconds=0).ended()

    assert other.times("merge")[0] < stuck.times("merge")[0] + LONGEST_TURN + 1
    assert (await stuck.ended()).ref == world.head


@story
async def test_each_commit_of_others_is_asked_about_once(world):
    world.start()
    for number in range(50):
        world.lakefs.write({"other/n": b"%d" % number})

    done = await world.attempt(spec=REBASE, faults={"merge": before(world.writer({"other/m": b""}))})

    assert (done.ref, done.calls.count("touching")) == (world.head, 1)
    assert done.calls.count("diff") == 3  # The last commit, and the proof of carrying the work over.


@story
async def test_a_merge_commit_in_the_prefix_is_found_among_many(world):
    world.start()
    for number in range(5):
        world.lakefs.write({"data/x" if number == 2 else "other/n": b"%d" % number}, is_merge=number == 2)

    assert (await world.attempt(spec=REBASE)).failed_with == ("head_moved", True)


def in_a_wide_run(world, known, **options):
    actor = world.begin(**options)
    actor.services.runs = RunReader(actor.orchestrator, wide=1)
    actor.services.runs._known = known
    return actor


@story
async def test_a_wide_run_is_read_whole_only_once(world):
    done = await in_a_wide_run(world, {}, seconds=60).ended()

    assert (done.ref, done.calls.count("run")) == (world.head, 1)


@pytest.mark.parametrize("has_safeguard", [True, False])
@story
async def test_a_retry_cannot_hide_where_a_rerun_dropped_tasks(world, has_safeguard, monkeypatch):
    """The seeded runs have one step each, so this safeguard is shown here."""
    if not has_safeguard:
        WITHOUT["look_for_moved_tasks"](monkeypatch)
    world.start()
    tasks, ours = world.workflow.tasks, world.workflow.latest
    tasks["join"] = replace(ours, id="join", reference="join", sequence=ours.sequence + 1)
    zombie = in_a_wide_run(world, {}, seconds=15, faults={"renew": stall(2)})
    await asyncio.sleep(11)
    del tasks["join"]  # A rerun from a sibling.
    world.conductor.time_out(world.workflow, ours.id)  # Its own heartbeat then undoes the record of this.

    await zombie.ended()

    assert world.workflow.latest.retry_of == ours.id
    assert (zombie.outcome is None, world.publications == []) == (has_safeguard, has_safeguard)


@story
async def test_a_retry_that_was_first_seen_before_it_had_its_number_is_still_noticed(world):
    """Conductor stores a manual retry's attempts with `seq` 0, and lists tasks by `seq`."""
    world.start()
    run = world.conductor.run(world.workflow.id)
    ours = replace(run.tasks[0], status="IN_PROGRESS", sequence=1)
    tasks = [ours, replace(ours, id="join", reference="join", sequence=2)]

    def reads(answer):
        return lambda *arguments: asyncio.sleep(0, answer(*arguments))

    conductor = SimpleNamespace(
        run=reads(lambda _: replace(run, tasks=tuple(tasks))),
        run_status=reads(lambda _: "RUNNING"),
        task=reads(lambda _: ours),
        tasks_after=reads(lambda _, count: tasks[count:]),
    )
    reader, delivery = RunReader(conductor, wide=1), SimpleNamespace(task=ours)
    await reader.current(delivery)
    tasks.insert(0, replace(ours, id="retry", sequence=0))
    await reader.current(delivery)
    tasks.append(replace(tasks.pop(0), sequence=3))

    with pytest.raises(StaleAttempt, match="retried"):
        await reader.current(delivery)
