"""The two head fences, and merges whose outcome is not known."""

import asyncio
from itertools import repeat

import pytest

from perago_runtime.authoring.places.area import Area
from perago_runtime.ports.hook import HOOK_KEY
from perago_runtime.ports.names import Location
from perago_runtime.ports.store import MergeRefused
from perago_runtime.protocol.publishing.head_fence import PROBE_LASTS, HeadFence
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended
from tests.protocol.story import FILES, WORK, Actor, story
from tests.simulation.faults import (
    after,
    arrive_late,
    before,
    busy,
    crash_after,
    lose_reply,
    lose_request,
    together,
)

REBASE = {"on_advance": "rebase"}


@pytest.mark.parametrize(
    ("faults", "sent"),
    [
        ([lose_reply], 1),
        ([lose_request], 2),
        ([arrive_late(30)], 2),
        ([lose_request, lose_request, lose_reply], 3),
        ([busy], 2),
    ],
    ids=["applied", "not applied", "late", "three times", "busy"],
)
@story
async def test_under_the_hard_fence_an_unanswered_merge_gives_one_commit(world, faults, sent):
    done = await world.attempt(faults={"merge": faults})
    await asyncio.sleep(60)

    assert world.publications == [done.ref]
    assert done.calls.count("merge") == sent


@story
async def test_a_resend_that_is_refused_does_not_write_off_the_first_copy(world):
    done = await world.attempt(faults={"merge": [arrive_late(3), *[busy] * 100]})

    assert world.publications == [done.ref]


@story
async def test_an_unanswered_merge_that_another_writer_shut_out_is_made_again(world):
    overtaken = together(arrive_late(30), lambda _: world.lakefs.write({"other/x": b"x"}))

    done = await world.attempt(spec=REBASE, faults={"merge": overtaken})
    await asyncio.sleep(60)

    assert world.publications == [done.ref]


@story
async def test_a_merge_is_not_sent_again_for_a_workflow_that_has_ended(world):
    ended = together(lose_request, lambda _: world.conductor.terminate(world.workflow))

    done = await world.attempt(faults={"merge": ended})

    assert (done.outcome, world.publications) == (None, [])


@story
async def test_merges_that_are_never_answered_fail_the_attempt_for_a_retry(world):
    done = await world.attempt(faults={"merge": repeat(lose_request)})

    assert done.failed_with == ("outcome_unknown", False)


@story
async def test_a_refusal_that_has_nothing_to_do_with_the_head_is_reported(world):
    def refuse(call):
        call.refusal = MergeRefused("The hook check_schema failed.")

    done = await world.attempt(faults={"merge": refuse})

    assert done.outcome.reason == "merge_refused: The hook check_schema failed."


@story
async def test_a_stale_merge_is_known_by_the_head_whatever_the_refusal_says(world):
    world.lakefs.vague = 1.0

    done = await world.attempt(spec=REBASE, faults={"merge": before(world.writer({"other/x": b"x"}))})

    assert world.publications == [done.ref]


@pytest.mark.parametrize("fault", [lose_reply, arrive_late(30)], ids=["applied", "late"])
@story
async def test_under_the_soft_fence_an_unanswered_merge_is_waited_for(world, fault):
    world.remove_hook()

    done = await world.attempt(faults={"merge": fault})

    assert world.publications == [done.ref]
    assert done.calls.count("merge") == 1


@story
async def test_under_the_soft_fence_a_lost_merge_is_never_sent_again(world):
    world.remove_hook()

    done = await world.attempt(faults={"merge": lose_request})

    assert done.failed_with == ("outcome_unknown", False)
    assert done.calls.count("merge") == 1


@story
async def test_the_soft_fence_reads_the_head_again_before_merging(world):
    world.remove_hook()

    done = await world.attempt(faults={"commit": after(world.writer({"other/x": b"x"}))})

    assert done.failed_with == ("head_moved", True)
    assert world.publications == []


@story
async def test_a_merge_that_lands_on_the_wrong_parent_fails_for_good_and_is_named(world):
    world.remove_hook()

    done = await world.attempt(faults={"merge": before(world.writer({"other/x": b"x"}))})

    assert done.failed_with == ("fence_breached", True)
    assert world.head in done.outcome.reason


@pytest.mark.parametrize("on_retry", ["supersede", "reuse"])
@story
async def test_a_retry_checks_the_parent_for_an_attempt_that_died_first(world, on_retry):
    world.remove_hook()
    spec = REBASE | {"on_retry": on_retry}
    race = together(before(world.writer({"other/x": b"x"})), crash_after)
    await world.attempt(spec=spec, faults={"merge": race})

    assert (await world.attempt(spec=spec)).failed_with == ("fence_breached", True)


@pytest.mark.parametrize("missing", ["hook", "actions"])
@pytest.mark.parametrize("mode", ["auto", "hard"])
@story
async def test_without_a_working_hook_auto_warns_and_hard_refuses(world, mode, missing):
    world.fence = HeadFence(mode)
    if missing == "hook":
        world.remove_hook()
    else:
        world.lakefs.actions_enabled = False

    done = await world.attempt()

    if mode == "auto":
        assert (world.stamp(done.ref).fence, world.seen["soft_fence"]) == ("soft", 1)
    else:
        assert (done.failed_with, done.job.started) == (("fence_missing", True), False)
        assert "perago prepare sales/main" in done.outcome.reason


@story
async def test_soft_mode_neither_probes_nor_warns(world):
    world.fence = HeadFence("soft")

    done = await world.attempt()

    assert (world.stamp(done.ref).fence, world.seen["soft_fence"]) == ("soft", 0)
    assert "private_merge" not in done.calls


@story
async def test_a_probe_is_believed_for_a_while(world):
    probes = []
    for wait in (0, 0, PROBE_LASTS):
        await asyncio.sleep(wait)
        world.start()
        probes.append((await world.attempt()).calls.count("private_merge"))

    assert probes == [1, 0, 1]


@story
async def test_a_hook_from_a_newer_release_is_refused(world):
    world.lakefs.write({HOOK_KEY: b"# perago-fence-format: 2\n"})

    assert (await world.attempt()).failed_with == ("unknown_format", True)


@story
async def test_a_task_on_the_root_keeps_a_hook_that_was_installed_after_its_input(world):
    hook = world.lakefs.trees[world.head][HOOK_KEY]
    world.remove_hook()

    done = await world.attempt(spec=REBASE | {"prefix": "/"}, meanwhile=world.writer({HOOK_KEY: hook}))

    assert world.lakefs.trees[done.ref][HOOK_KEY] == hook
    assert world.stamp(done.ref).fence == "hard"


@story
async def test_a_transaction_is_confirmed_in_the_same_way(world):
    script = Actor(world, {"merge": [arrive_late(3), *[busy] * 100]})
    source = Source(script.services.store, Location("sales", "main"), world.head)

    ref = await publish_unattended(
        source, Edits(WORK), fence=world.fence, observer=script, area=Area("data/")
    )

    assert world.publications == [ref]
    assert (world.stamp(ref).kind, world.files) == ("transaction", FILES | WORK)
    assert list(world.lakefs.branches) == ["main"]
