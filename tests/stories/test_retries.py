"""Retries do not stack, whatever became of the attempt before."""

import signal

import pytest

from tests.stories.conftest import MERGE
from tests.support import eventually

SHORT_LEASE = {"response_seconds": 4}


def test_a_worker_killed_between_its_merge_and_its_completion_is_superseded(world):
    world.commit({"data/edited": "old", "data/deleted": "old", "elsewhere": "old"})
    world.define(timeout=SHORT_LEASE)
    merged = world.to_lakefs.on(*MERGE).hold_reply()
    doomed = world.worker()
    run = world.start({"only-first": "1", "edited": "1", "deleted": None}, {"only-second": "2"})

    merged.wait()
    doomed.signal(signal.SIGKILL)
    world.worker()
    ended = world.end_of(run)

    lost, kept = world.publications()
    assert world.files() == {
        "data/edited": "old",
        "data/deleted": "old",
        "data/only-second": "2",
        "elsewhere": "old",
    }
    assert (kept["metadata"]["perago.supersedes"], kept["parents"]) == (lost["id"], [lost["id"]])
    assert ended["output"]["workspace"]["ref"] == kept["id"] == world.head()
    assert ended["output"]["result"] == {"retry": 1, "saw": ["deleted", "edited"]}

    log = world.perago("log", world.location, "--superseded", "--json", env=world.env).json
    assert [(entry["id"], entry["superseded_by"]) for entry in log] == [(lost["id"], kept["id"])]

    assert "its task is TIMED_OUT" in world.perago("sweep", world.repo, env=world.env).stdout
    eventually(world.is_tidy)


@pytest.mark.parametrize("second", [{"b": "2"}, {}], ids=["retry writes", "retry changes nothing"])
def test_a_merge_held_in_the_network_until_its_retry_completed_is_refused(world, second):
    world.define(budget={"lakefs_merge_timeout_seconds": 3})
    held = world.to_lakefs.on(*MERGE, body='"perago.retry": ?"0"', times=None).hold()
    world.worker()
    run = world.start({"a": "1"}, second)

    late = held.wait()
    ended = world.end_of(run)
    held.release()

    assert late.wait() == 412
    assert ended["tasks"][0]["reasonForIncompletion"].startswith("outcome_unknown: ")
    assert [commit["id"] for commit in world.publications()] == [ended["output"]["workspace"]["ref"]]
    assert world.files() == {f"data/{name}": text for name, text in second.items()}


@pytest.mark.parametrize(
    "frozen_at", ["/commits$", "/merge/main$"], ids=["before its fence", "after its fence"]
)
def test_a_worker_that_wakes_after_its_retry_completed_changes_nothing(world, frozen_at):
    world.define(timeout=SHORT_LEASE)
    held = world.to_lakefs.on("POST", frozen_at, body="Staged|Made from").hold()
    sleeper = world.worker()
    run = world.start({"a": "1"}, {"b": "2"})

    request = held.wait()
    sleeper.signal(signal.SIGSTOP)
    world.worker()
    ended = world.end_of(run)
    sleeper.signal(signal.SIGCONT)
    held.release()
    request.wait()
    eventually(world.is_tidy)

    assert world.files() == {"data/b": "2"}
    assert [commit["id"] for commit in world.publications()] == [ended["output"]["workspace"]["ref"]]
    assert [task["status"] for task in world.attempts(run)] == ["TIMED_OUT", "COMPLETED"]


def test_with_reuse_a_lost_completion_gives_one_publication_and_its_result(world):
    world.define(timeout=SHORT_LEASE, on_retry="reuse")
    world.to_conductor.on("POST", "/tasks$", body="COMPLETED").answer(200, body="swallowed")
    world.worker()

    ended = world.end_of(world.start({"a": "1"}, {"b": "2"}))

    (commit,) = world.publications()
    assert [task["status"] for task in ended["tasks"]] == ["TIMED_OUT", "COMPLETED"]
    assert (ended["output"]["workspace"]["ref"], ended["output"]["result"]["retry"]) == (commit["id"], 0)
    assert (world.files(), world.calls) == ({"data/a": "1"}, 1)


def test_a_task_id_delivered_again_after_its_merge_is_left_to_the_retry(world):
    world.define()
    merged = world.to_lakefs.on(*MERGE).hold_reply()
    world.worker("-j", 2)
    run = world.start({"a": "1"}, {"b": "2"})

    merged.wait()
    (task,) = world.attempts(run)
    world.conductor.post(
        "/tasks", json={"workflowInstanceId": run, "taskId": task["taskId"], "status": "IN_PROGRESS"}
    )
    ended = world.end_of(run)
    merged.release()
    eventually(world.is_tidy)

    first, kept = world.publications()
    assert ended["tasks"][0]["reasonForIncompletion"].startswith("twin_delivery: ")
    assert (world.files(), kept["metadata"]["perago.supersedes"]) == ({"data/b": "2"}, first["id"])
    assert world.conductor.workflow(run)["output"]["workspace"]["ref"] == kept["id"]


def test_a_rerun_keeps_the_task_id_and_still_does_not_stack(world):
    world.define()
    world.worker()
    run = world.start({"a": "1"}, {"b": "2"})
    (task,) = world.end_of(run)["tasks"]

    world.conductor.post(f"/workflow/{run}/rerun", json={"reRunFromTaskId": task["taskId"]})
    eventually(lambda: len(world.publications()) == 2)

    assert world.end_of(run)["output"]["workspace"]["ref"] == world.head()
    assert world.files() == {"data/b": "2"}
