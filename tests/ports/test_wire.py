"""What an attempt accepts as input, and what it reports."""

import pytest

from perago_runtime.errors import TaskFailed, TaskInputError, TaskTerminalError
from perago_runtime.ports import wire
from perago_runtime.ports.orchestrator import Offloaded, TaskRecord
from tests.protocol.story import story

MAIN = {"repository": "sales", "branch": "main"}
KIB = 1024


@pytest.mark.parametrize(
    ("input", "code", "words"),
    [
        ({"workspace": None}, "invalid_input", 'needs "workspace"'),
        ({"workspace": "sales/main"}, "invalid_input", 'needs "workspace"'),
        ({"workspace": MAIN | {"repo": "x"}}, "invalid_input", "unknown key 'repo'"),
        ({"workspace": MAIN | {"refType": "branch"}}, "invalid_input", 'must be "commit"'),
        ({"workspace": MAIN | {"branch": None}}, "invalid_input", "cannot resolve into null"),
        ({"workspace": MAIN | {"ref": 7}}, "invalid_input", "workspace.ref must be text"),
        ({"workspace": MAIN | {"branch": "a/b"}}, "invalid_input", "cannot name a branch"),
        ({"workspace": MAIN | {"repository": "Sales"}}, "invalid_input", "cannot name a repository"),
        ({"workspace": MAIN}, "mutable_ref", "missing or null"),
        ({"workspace": MAIN | {"ref": "main"}}, "mutable_ref", "can move"),
        ({"workspace": MAIN | {"ref": "gone"}}, "not_found", "gone"),
        ({"params": [1]}, "invalid_params", "not list"),
    ],
)
@story
async def test_bad_input_fails_for_good_before_the_function_runs(world, input, code, words):
    world.start(input=input)

    done = await world.attempt()

    assert (done.failed_with, done.job.started) == ((code, True), False)
    assert words in done.outcome.reason


@pytest.mark.parametrize("given", [{"ref": "v1"}, {"ref": "c0000000"}, {"ref": "v1", "ref_type": "commit"}])
@story
async def test_a_tag_or_a_short_id_is_pinned_to_its_commit(world, given):
    start = world.lakefs.tags["v1"] = world.head
    world.start(input={"workspace": MAIN | given, "params": None})

    assert world.stamp((await world.attempt()).ref).input_ref == start


@story
async def test_a_branch_that_looks_like_a_short_id_can_still_move(world):
    world.lakefs.create_branch("c000", world.head)
    world.start(ref="c000")

    assert (await world.attempt()).failed_with == ("mutable_ref", True)


@story
async def test_a_read_only_task_pins_the_head_and_publishes_nothing(world):
    world.start(input={"workspace": MAIN})

    done = await world.attempt(spec={"read_only": True}, meanwhile=world.writer({"data/x": b"x"}))

    assert (done.ref, world.publications) == (world.input_ref, [])


@story
async def test_a_task_without_a_folder_never_calls_the_store(world):
    done = await world.attempt({}, workspace=None, result={"sum": 3})

    assert done.outcome.output == {"result": {"sum": 3}}
    assert set(done.calls) == {"poll", "run", "report"}


@pytest.mark.parametrize(
    ("error", "failure"),
    [
        (TaskFailed("Try later."), ("task_failed", False)),
        (TaskTerminalError("Never."), ("task_terminal", True)),
        (TimeoutError("Not one of the protocol's."), ("internal_error", False)),
    ],
)
@story
async def test_an_error_is_reported_by_its_code_and_nothing_is_published(world, error, failure):
    assert (await world.attempt(raises=error)).failed_with == failure
    assert world.publications == []


@pytest.mark.parametrize(
    ("on_retry", "size", "fits"),
    [
        ("supersede", 3 * KIB * KIB - 2 * KIB, True),
        ("supersede", 3 * KIB * KIB, False),
        ("reuse", 64 * KIB, True),
        ("reuse", 64 * KIB + 2, False),
    ],
)
@story
async def test_a_result_that_is_too_large_fails_before_anything_is_staged(world, on_retry, size, fits):
    result = {"t": "é" * ((size - len('{"t":""}')) // 2)}

    done = await world.attempt(spec={"on_retry": on_retry}, result=result)

    if fits:
        assert done.outcome.output["result"] == result
    else:
        assert done.failed_with == ("result_too_large", False)
        assert f"{size:,} bytes" in done.outcome.reason
        assert "upload" not in done.calls


def test_input_that_conductor_moved_away_is_called_that():
    task = TaskRecord("t", "name", "w", "step", "IN_PROGRESS", 1, 0, input=Offloaded("input"))

    with pytest.raises(TaskInputError, match="external storage") as raised:
        wire.read_params(task)
    assert raised.value.code == "input_offloaded"


@pytest.mark.parametrize("filler", ["x", "😀", "x😀", "\udc80"], ids=ascii)
def test_a_long_reason_keeps_its_code_and_its_way_out(filler):
    reason = wire.failure(TaskFailed(filler * 1000 + " Do this.")).reason

    assert len(reason.encode("utf-16-le")) <= 2 * 500
    assert reason.startswith("task_failed: ")
    assert reason.endswith(" Do this.")
