"""One commit or none, whatever the network does to the merge and whoever else writes."""

from pathlib import Path

import pytest

from tests.stories.conftest import MERGE
from tests.support import eventually


@pytest.mark.parametrize("fault", ["answer", "forward_then_answer"], ids=["not applied", "applied"])
def test_a_504_on_the_merge_gives_one_commit(world, fault):
    world.define()
    getattr(world.to_lakefs.on(*MERGE), fault)(504)
    world.worker()

    ended = world.end_of(world.start({"a": "1"}))

    (commit,) = world.publications()
    assert [task["status"] for task in ended["tasks"]] == ["COMPLETED"]
    assert (ended["output"]["workspace"]["ref"], world.files()) == (commit["id"], {"data/a": "1"})
    ids = {request.json["metadata"]["perago.publication"] for request in world.to_lakefs.seen(*MERGE)}
    assert ids == {commit["metadata"]["perago.publication"]}
    eventually(world.is_tidy)


def test_under_the_soft_fence_an_unanswered_merge_is_never_sent_again(unprepared):
    unprepared.define(budget={"lakefs_merge_timeout_seconds": 2})
    unprepared.to_lakefs.on(*MERGE).answer(504)
    unprepared.worker()

    ended = unprepared.end_of(unprepared.start({"a": "1"}, {"b": "2"}))

    stamps = [request.json["metadata"] for request in unprepared.to_lakefs.seen(*MERGE)]
    assert [(stamp["perago.retry"], stamp["perago.fence"]) for stamp in stamps] == [
        ("0", "soft"),
        ("1", "soft"),
    ]
    assert (ended["status"], unprepared.files()) == ("COMPLETED", {"data/b": "2"})


@pytest.mark.parametrize(("on_advance", "key"), [("fail", "elsewhere"), ("rebase", "data/theirs")])
def test_a_write_between_our_check_and_our_merge_is_neither_lost_nor_built_on(world, on_advance, key):
    world.define(on_advance=on_advance)
    world.to_lakefs.on(*MERGE).before(lambda _: world.commit({key: "theirs"}, "Reload [prices]"))
    world.worker()

    (task,) = world.end_of(world.start({"a": "1"}))["tasks"]

    assert task["status"] == "FAILED_WITH_TERMINAL_ERROR"
    assert task["reasonForIncompletion"].startswith("head_moved: ")
    for words in ("Reload [prices]", f"new workflow from {world.head()[:8]}"):
        assert words in task["reasonForIncompletion"]
    assert (world.files(), world.publications()) == ({key: "theirs"}, [])
    eventually(world.is_tidy)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [({"b/_SUCCESS": ""}, {"c/_SUCCESS": None}), ({"c/_SUCCESS": None}, {"b/_SUCCESS": ""})],
    ids=["we add", "we delete"],
)
def test_a_rebase_loses_no_file_where_a_three_way_merge_would(world, ours, theirs):
    """lakeFS drops an empty `b/_SUCCESS` when the other side of a merge deleted an empty `c/_SUCCESS`."""
    ((key, text),) = ours.items()
    prefix, name = key.split("/")
    world.commit({"c/_SUCCESS": ""})
    world.define(prefix=prefix, on_advance="rebase")
    landed = []
    world.to_lakefs.on(*MERGE).before(lambda _: landed.append(world.commit(theirs)))
    world.worker()

    ended = world.end_of(world.start({name: text, "part-0": "rows"}))

    (commit,) = world.publications()
    assert (ended["status"], commit["parents"], world.calls) == ("COMPLETED", landed, 1)
    assert world.files() == {"b/_SUCCESS": "", f"{prefix}/part-0": "rows"}
    uploads = [request for request in world.to_lakefs.seen("POST", "/objects$") if "part-0" in request.query]
    assert len(uploads) == 1
    eventually(world.is_tidy)


def test_under_the_soft_fence_a_lost_race_is_reported_with_its_commit(unprepared):
    unprepared.define()
    unprepared.to_lakefs.on(*MERGE).before(lambda _: unprepared.commit({"theirs": "kept"}))
    unprepared.worker()

    (task,) = unprepared.end_of(unprepared.start({"a": "1"}))["tasks"]

    assert task["status"] == "FAILED_WITH_TERMINAL_ERROR"
    assert task["reasonForIncompletion"].startswith(f"fence_breached: Commit {unprepared.head()}")
    assert unprepared.files()["theirs"] == "kept"
    newest = unprepared.perago("log", unprepared.location, "--json", env=unprepared.env).json[0]
    assert (newest["state"], newest["confirmed"]) == ("unconfirmed", False)


def test_a_workflow_terminated_after_staging_publishes_nothing(world):
    world.define()
    staged = world.to_lakefs.on("POST", "/commits$", body="Staged").hold_reply()
    world.worker()
    run = world.start({"a": "1"})

    staged.wait()
    world.conductor.delete(f"/workflow/{run}")
    staged.release()
    eventually(world.is_tidy)

    assert (world.to_lakefs.count(*MERGE), world.publications()) == (0, [])
    assert world.to_conductor.count("POST", "/tasks$", body="COMPLETED|FAILED") == 0


def test_no_merge_starts_without_the_time_to_finish_it(world):
    world.define(
        timeout={"response_seconds": 60, "seconds": 60},
        budget={"lakefs_merge_timeout_seconds": 50, "conductor_completion_timeout_seconds": 10},
    )
    world.worker()

    ended = world.end_of(world.start({"a": "1"}))

    assert {task["reasonForIncompletion"].partition(":")[0] for task in ended["tasks"]} == {"budget_spent"}
    assert world.to_lakefs.count(*MERGE) == 0
    eventually(world.is_tidy)


def test_the_lease_outlasts_a_function_that_takes_longer_than_it(world):
    world.define(timeout={"response_seconds": 3})
    world.worker()
    go = Path("go").absolute()
    run = world.start({"writes": {"a": "1"}, "waits_for": str(go)})

    def has_outlasted_its_first_lease():
        task = world.attempts(run)[0]
        return task["startTime"] and task["updateTime"] - task["startTime"] > 4000

    eventually(has_outlasted_its_first_lease, interval=0.2)
    go.touch()

    assert [task["status"] for task in world.end_of(run)["tasks"]] == ["COMPLETED"]


def test_a_first_attempt_that_changes_nothing_makes_no_commit(world):
    before = world.commit({"data/a": "same"})
    world.define()
    world.worker()

    ended = world.end_of(world.start({"a": "same"}))

    assert ended["output"]["workspace"]["ref"] == before == world.head()


def test_somebody_elses_hook_is_not_taken_for_a_stale_head(world):
    script = 'if action.commit.metadata["perago.task"] then error("no Fridays") end'
    hook = "name: theirs\non:\n  pre-merge:\nhooks:\n"
    hook += f"- id: no_fridays\n  type: lua\n  properties:\n    script: {script}\n"
    world.commit({"_lakefs_actions/theirs.yaml": hook})
    world.define()
    world.worker()

    ended = world.end_of(world.start({"a": "1"}))

    assert ended["tasks"][0]["reasonForIncompletion"].startswith("merge_refused: ")
    assert "no Fridays" in ended["tasks"][0]["reasonForIncompletion"]
    assert world.to_lakefs.count(*MERGE) == len(ended["tasks"])
