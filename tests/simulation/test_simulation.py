import os
import subprocess
import sys
from pathlib import Path

import pytest

from perago_runtime.ports.store import Repository
from tests.simulation.__main__ import main
from tests.simulation.chaos import KINDS
from tests.simulation.promises import FAIL_CLOSED, NO_LOST_UPDATE, NO_STACKING, WHOLE
from tests.simulation.runner import SeedFailed, simulate
from tests.simulation.safeguards import WITHOUT

SEEDS = 3000

BROKEN_WITHOUT = {
    "expected_head": {NO_LOST_UPDATE, WHOLE},
    "attempt_fence_itself": {NO_STACKING},
    "attempt_fence_after_the_head_read": {NO_STACKING},
    "distrust_of_the_tasks_own_status": {NO_STACKING},
    "empty_commit": {NO_STACKING},
    "empty_commit_that_carries_a_result": {NO_STACKING},
    "twin_rule": {NO_STACKING},
    "look_for_our_own_publication": {FAIL_CLOSED},
    "wait_for_the_heartbeat_in_flight": {NO_STACKING},
    "look_before_reporting_a_failure": {NO_STACKING},
    "status_of_a_wide_run": {NO_STACKING},
    "look_for_newer_tasks": {NO_STACKING},
    "log_of_the_prefix": {NO_LOST_UPDATE},
    "diff_of_a_commit_with_two_parents": {NO_LOST_UPDATE},
    "claim_on_what_an_earlier_attempt_wrote": {NO_STACKING},
    "probe": {NO_LOST_UPDATE, WHOLE},
    "no_resend_under_the_soft_fence": {WHOLE},
    "parent_check": {NO_LOST_UPDATE},
    "parent_check_by_a_retry": {FAIL_CLOSED, NO_LOST_UPDATE},
    "proof_of_a_private_merge": {WHOLE, NO_STACKING},
}


@pytest.fixture(scope="module")
def seen():
    return simulate(range(SEEDS))


def test_the_promises_hold_and_most_workflows_complete(seen):
    assert seen["seeds"] == SEEDS
    assert seen["workflows COMPLETED"] > 0.75 * seen["workflows"]
    assert seen["commits"] > SEEDS / 2


def test_every_kind_of_fault_happens(seen):
    assert [kind for kind in KINDS if seen[f"fault: {kind}"] < 10] == []


def test_every_call_of_an_attempt_meets_faults(seen):
    made_by_others = {"name", "address", "always_fenced", "download", "protect", "is_protected"}
    made_for_refs_that_are_not_ids = {"is_tag", "branches"}
    calls = {name for name in vars(Repository) if not name.startswith("_")}
    calls -= made_by_others | made_for_refs_that_are_not_ids
    calls |= {"private_merge", "poll", "run", "renew", "report"}
    calls |= {"run_status", "task", "tasks_after"}

    assert [name for name in calls if not seen[f"fault at {name}"]] == []


@pytest.mark.parametrize(
    "path",
    [
        *("reused", "merge_refused", "merge_unanswered", "outcome_unknown", "twin_delivery", "head_moved"),
        *("unknown_format", "fence_breached", "budget_spent", "attempt_stale", "overwriting heartbeats"),
    ],
)
def test_the_rare_paths_are_taken(seen, path):
    assert seen[path] >= 5


@pytest.mark.parametrize("safeguard", BROKEN_WITHOUT)
def test_a_promise_breaks_without(safeguard):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SeedFailed) as failure:
        WITHOUT[safeguard](patch)
        simulate(range(30_000))

    assert getattr(failure.value.__cause__, "promise", None) in BROKEN_WITHOUT[safeguard], failure.value
    assert simulate([failure.value.seed])["seeds"] == 1  # With the safeguard, that very seed passes.


def test_a_failure_prints_the_command_that_replays_it(monkeypatch, capsys):
    WITHOUT["twin_rule"](monkeypatch)

    assert main(["--seeds", "30000"]) == 1
    verdict, advice = capsys.readouterr().out.splitlines()
    assert main(advice.partition("python -m tests.simulation")[2].split()) == 1

    *trace, replayed = capsys.readouterr().out.splitlines()
    assert replayed == verdict
    assert any("report -> COMPLETED" in line for line in trace)


def test_a_seed_gives_the_same_trace_in_any_process():
    script = "from tests.simulation.__main__ import replay\nfor seed in range(100): replay(seed)"
    first, second = (
        subprocess.run(
            [sys.executable, "-c", script],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        for hash_seed in "12"
    )

    assert first == second
    assert len(set(first.split(" passed.\n"))) > 100
