"""`run`, `plan`, `why`, `status` and `replay` on a pipeline, with no server."""

import os
from pathlib import Path

import pytest

from perago_runtime import transaction
from tests.execution.lives import write
from tests.support import eventually

SOURCE = """
    from typing import Annotated
    from pydantic import BaseModel

    class Day(BaseModel):
        day: str

    @task(workspace=WorkspaceSpec(prefix="clean/{day}", derived=True), code=["*.sql"])
    def clean(path: Path, params: Day, raw: Annotated[Path, Input("raw/{day}")]) -> dict:
        print("cleaning", params.day)
        if (text := (raw / "a").read_text()) == "bad":
            raise TaskTerminalError("A bad file.")
        (path / "a").write_text(text.upper())
        return {"length": len(text)}

    @task(workspace=WorkspaceSpec(prefix="report", derived=True))
    def report(
        path: Path, days: Annotated[Path, Input("clean")], fx: Annotated[Path, Input("fx", on="finance/main")]
    ):
        (path / "all").write_text("".join(f.read_text() for f in sorted(days.glob("*/a"))) + fx.read_text())

    flow = Workflow("daily", atomic=True)
    flow.map(clean, over="raw/{day}/", max_parallel=1)
    flow.step(report)
"""


def commit(files, location="local/main"):
    with transaction(location, message="By hand") as tx:
        for name, text in files.items():
            (tx.path / name).parent.mkdir(parents=True, exist_ok=True)
            (tx.path / name).unlink() if text is None else (tx.path / name).write_text(text)


@pytest.fixture(autouse=True)
def _pipeline(perago):
    write(SOURCE)
    Path("query.sql").write_text("select 1")
    assert perago("prepare", "finance/main").returncode == 0
    commit({"fx": "!"}, "finance/main")
    commit({"raw/1/a": "a", "raw/2/a": "b", "raw/3/a": "c"})


def outlook(perago):
    found = perago("plan", "job.py", "--json").json
    return {
        each["name"]: (each["action"], each["reason"])
        for step in found["steps"]
        for each in (step, *step["parts"])
    }


def test_plan_says_what_would_run_and_why(perago):
    commit({"clean/1/old": "", "clean/stray/a": ""})
    first = perago("plan", "job.py").stdout
    assert perago("run", "job.py").returncode == 0
    idle = outlook(perago)
    commit({"raw/1/a": "x", "clean/2/a": "by hand", "raw/3/a": None, "raw/4/a": "d"})
    changed = outlook(perago)
    Path("query.sql").write_text("select 2")

    assert (
        "3 parts: 3 to run" in first
        and "did not make:\n  clean/1/old" in first
        and "them:\n  clean/stray/a" in first
    )
    assert idle == {"clean": ("keep", "up to date"), "report": ("keep", "up to date")}
    assert changed == {
        "clean": ("run", ""),
        "day=1": ("run", "an input changed: raw/1"),
        "day=2": ("run", "its files were edited by hand"),
        "day=4": ("run", "new"),
        "clean/3/": ("remove", "it matches no more"),
        "report": ("maybe", "an input changed: clean"),
    }
    assert outlook(perago)["day=1"][1] == "the code changed; an input changed: raw/1"


def test_plan_tells_of_a_map_that_must_fail_and_of_follow_ups(perago):
    write(SOURCE.replace("day: str", "day: int").replace("step(report)", "step(report, follow_up=True)"))
    commit({"raw/late/a": ""})

    found = outlook(perago)

    assert [found[name][0] for name in ("clean", "day=1", "day=late", "report")] == [
        "fail",
        "run",
        "fail",
        "maybe",
    ]
    assert found["clean"][1].startswith("parts_failed: 1 of its parts")


def test_run_warns_of_braces_that_stay_as_they_are(perago):
    write('@task(workspace=WorkspaceSpec(prefix="out/{day}"))\ndef plain(path: Path, params: dict): ...')

    assert "job.plain: {day} names no field" in perago("run", "job.py").stderr


def test_why_follows_inputs_through_an_atomic_commit_and_into_another_repository(perago):
    first = perago("run", "job.py", "--json").json
    commit({"raw/2/a": "x"})
    second = perago("run", "job.py", "--json").json

    (report,) = perago("why", "local/main", "report/all", "--json").json["origins"]

    days, fx = report["inputs"]
    assert (report["task"], report["published_in"]) == ("job.report", second["workspace"]["ref"])
    assert [(o["part"], o["workflow_id"]) for o in days["origins"]] == [
        ({"day": day}, run["id"]) for day, run in [("2", second), ("1", first), ("3", first)]
    ]
    assert [(each["path"], each["origins"][0]["message"]) for each in days["origins"][0]["inputs"]] == [
        ("raw/2", "By hand")
    ]
    assert (fx["repository"], fx["origins"][0]["files"]) == ("finance", ["fx"])
    assert "made by job.clean, part day=2" in perago("why", "local/main", "clean/2/a").stdout
    assert "has no file or folder 'nothing'" in perago("why", "local/main", "nothing").stderr


def test_force_and_allow_empty(perago):
    def ran(*options):
        steps = perago("run", "job.py", "--json", *options).json["steps"]
        return (
            steps["clean"]["parts"]["ran"],
            not steps["report"]["up_to_date"],
            bool(steps["clean"]["commit"]),
        )

    assert [ran(), ran("--force"), ran("--force-step", "report")] == [
        (3, True, True),
        (3, True, False),
        (0, True, False),
    ]
    assert "Did you mean 'report'" in perago("run", "job.py", "--force-step", "reprot").stderr
    commit({f"raw/{day}/a": None for day in "123"})
    assert perago("run", "job.py", "--json", "--allow-empty").json["steps"]["clean"]["parts"]["removed"] == 3


def test_a_failed_part_is_shown_and_replayed(perago):
    commit({"raw/2/a": "bad"})
    run = perago("run", "job.py", "--json").json["id"]

    status, failed = perago("status", run).stdout, perago("replay", run, "job.py", "--json").json
    other = perago("replay", run, "job.py", "--part", "day=3", "--to", "out", "--json").json

    assert "3 parts: 2 ran, 1 failed" in status and "| The part day=2:" in status and "cleaning 2" in status
    assert (failed["part"], failed["reason"]) == ("day=2", "task_terminal: A bad file.")
    assert (other["result"], Path("out/a").read_text()) == ({"length": 1}, "C")
    assert "Then: COMPLETED" in perago("replay", run, "--part", "day=3").stdout
    assert "perago.parts" not in perago("status").stdout


def test_a_part_that_waits_for_another_try_is_shown_and_replayed(perago):
    write(SOURCE.replace('TaskTerminalError("A bad file.")', 'KeyError("amount")'))
    commit({"raw/2/a": "bad"})
    perago("register", "job.py")
    perago.spawn("start", "job.py", "--embedded")
    run = perago("submit", "job.py", "--key", "k").stdout.strip()

    status = eventually(lambda: "to try again" in (said := perago("status", run).stdout) and said, 60)
    replayed = perago("replay", run, "--json")

    assert "1 part to try again. day=2: task_exception: KeyError: 'amount' (That was try 1 of 4.)" in status
    assert 'raise KeyError("amount")' in status and f"`perago cancel {run}`" in status
    assert (replayed.json["part"], replayed.json["state"]) == ("day=2", "failed")
    assert "Using the code in job.py" in replayed.stderr
    assert "clean: 1 part to try again. day=2: task_exception" in perago("status").stdout
    assert "this key has a run, now running" in perago("submit", "job.py", "--key", "k").stderr
    perago("cancel", run, "--wait")
    shown = "day=2", 'raise KeyError("amount")', "A new run needs another key."
    assert all(words in perago("status", run).stdout for words in shown)
    assert "Then: FAILED, task_exception: KeyError" in perago("replay", run).stdout


def test_a_lone_task_is_named_by_the_values_in_its_paths_and_not_by_its_params(perago):
    day = "day: Annotated[str, AfterValidator(lambda url: url[-1])]\n        token: str = ''"
    write(SOURCE.replace("day: str", day).replace("import BaseModel", "import AfterValidator, BaseModel"))
    commit({"raw/2/a": "bad"})
    params = (f'{{"day": "hunter2@{day}", "token": "hunter2"}}' for day in "12")
    ids = [perago("run", "job.py:clean", "--params", each, "--json").json["id"] for each in params]

    said = [perago(*command).stdout for command in (["status"], ["status", ids[1]], ["replay", ids[1]])]
    listed = perago("status", "--json")

    assert "job.clean (day=1)" in said[0] and "job.clean (day=2)" in said[0]
    assert said[1].startswith("failed: job.clean (day=2), run ") and "attempt 1 for day=2" in said[2]
    assert [each["fields"] for each in listed.json] == [{"day": "2"}, {"day": "1"}]
    assert "hunter2" not in "".join([*said, listed.stdout, perago("status", ids[1], "--json").stdout])


def test_a_cancel_tells_of_the_hold_on_the_queue_only_for_the_run_that_had_the_turn(perago):
    write(SOURCE.replace("atomic=True", "max_runs=1").replace('TaskTerminalError("A bad file.")', "KeyError"))
    commit({"raw/2/a": "bad"})
    perago("register", "job.py")
    perago.spawn("start", "job.py", "--embedded")
    going, queued = (perago("submit", "job.py", "--key", key).stdout.strip() for key in ("mon", "tue"))
    eventually(lambda: "the next may start in about 15 s" in perago("status", going).stdout, 60)

    assert "daily (mon)" in perago("status").stdout
    assert ["about 15 s" in perago("cancel", run).stderr for run in (queued, going)] == [False, True]


def test_a_replay_asks_for_a_target_where_it_cannot_tell(perago):
    commit({"raw/2/a": "bad"})
    run = perago("run", "job.py", "--json").json["id"]

    write('@task(name="job.clean")\ndef other(params: dict): ...', "also.py")
    assert "It could be in also.py or job.py. Name its file" in perago("replay", run).stderr
    Path("also.py").unlink(), Path("job.py").unlink()
    assert "No file here seems to declare it" in perago("replay", run).stderr


@pytest.mark.parametrize("target", ["job.py", "job.py:report"])
def test_submit_warns_of_a_worker_that_still_has_older_code(perago, target):
    perago("register", "job.py")
    perago.spawn("start", "job.py", "--embedded")
    first = perago("submit", "job.py", "--wait")
    write(SOURCE.replace("upper", "title"))

    second = perago("submit", target, "--wait")

    assert [(each.returncode, "other code" in each.stderr) for each in (first, second)] == [
        (0, False),
        (0, True),
    ]


def test_a_replay_shows_no_text_of_a_file_that_may_hold_secrets(perago):
    write(SOURCE.replace('print("cleaning", params.day)', '(path / ".env").write_text("KEY=hunter2")'))
    commit({"raw/2/a": "bad"})
    run = perago("run", "job.py", "--json").json["id"]

    shown = perago("replay", run, "job.py", "--part", "day=3").stdout

    assert "clean/3/.env" in shown and "+C" in shown and "hunter2" not in shown


def test_from_and_to_are_rooted_at_the_repository_for_a_task_with_inputs(perago):
    for name in ("raw/9/a", "raw/8/a", "secret", "_perago/x"):
        (Path("in") / name).parent.mkdir(parents=True, exist_ok=True)
        (Path("in") / name).write_text("z")

    done = perago("run", "job.py:clean", "--params", '{"day": "9"}', "--from", "in", "--to", "out")
    perago("checkout", "local/main", "all")

    assert done.returncode == 0, done.stderr
    assert sorted(str(f.relative_to("out")) for f in Path("out").rglob("*") if f.is_file()) == [
        "clean/9/a",
        "raw/9/a",
    ]
    assert (sorted(os.listdir("all")), sorted(os.listdir("all/raw"))) == (
        ["clean", "raw"],
        ["1", "2", "3", "9"],
    )


def test_a_code_file_that_changes_under_a_run_is_never_recorded_as_the_old_one(perago):
    write(SOURCE.replace('print("cleaning", params.day)', 'Path("query.sql").write_text("select 3")'))

    done = perago("run", "job.py:clean", "--params", '{"day": "1"}')

    assert (done.returncode, "code_changed" in done.stderr) == (1, True)
