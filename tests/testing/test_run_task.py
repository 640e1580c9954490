import threading
from pathlib import Path
from unittest import mock

import pytest
from pydantic import BaseModel

from perago_runtime import (
    MetricRecorder,
    PeragoError,
    TaskContext,
    WorkspaceSpec,
    require_file,
    task,
)
from perago_runtime.testing import run_task


class Params(BaseModel):
    word: str


class Result(BaseModel):
    count: int


@task(workspace=WorkspaceSpec(prefix="notes", pre=[require_file("in.txt")]))
def count(path: Path, params: Params, metrics: MetricRecorder) -> Result:
    found = occurrences((path / "in.txt").read_text(), params.word)
    (path / "out/count.txt").parent.mkdir()
    (path / "out/count.txt").write_text(str(found))
    metrics.counter("words", found, labels={"word": params.word})
    return Result(count=found)


def occurrences(text, word):
    return text.split().count(word)


def test_a_run_gives_the_result_the_files_the_commit_and_the_metrics():
    run = run_task(count, Params(word="tea"), files={"in.txt": "tea or tea", "raw": b"\xff"})

    assert (run.state, run.result, run.reason) == ("finished", {"count": 2}, None)
    assert run.files == {"in.txt": b"tea or tea", "out/count.txt": b"2", "raw": b"\xff"}
    assert [(commit.state, commit.task) for commit in run.commits] == [("published", "test_run_task.count")]
    assert [(m.kind, m.name, m.value, m.labels) for m in run.metrics] == [
        ("counter", "app.words", 2, {"word": "tea"})
    ]


def test_the_input_can_be_a_folder(tmp_path):
    (tmp_path / "sample").mkdir()
    (tmp_path / "sample/in.txt").write_text("tea")

    assert run_task(count, {"word": "tea"}, files=tmp_path / "sample").result == {"count": 1}


def test_a_lost_completion_forces_a_retry_that_starts_from_the_input():
    keys = []

    def append(path: Path, context: TaskContext):
        keys.append(context.idempotency_key)
        (path / f"attempt-{context.retry}").touch()
        with (path / "log").open("a") as log:
            log.write("b")

    run = run_task(append, files={"log": "a"}, fault="lost_completion")

    kept, lost = run.commits
    assert run.files == {"attempt-1": b"", "log": b"ab"}
    assert (kept.state, kept.supersedes, lost.state) == ("published", lost.id, "superseded")
    assert keys == [keys[0]] * 2


def test_with_reuse_the_function_runs_once():
    calls = []

    @task(workspace=WorkspaceSpec(on_retry="reuse"))
    def once(path: Path) -> Result:
        calls.append((path / "a").write_text("1"))
        return Result(count=len(calls))

    run = run_task(once, fault="lost_completion")

    assert (run.result, len(calls), len(run.commits)) == ({"count": 1}, 1, 1)


def test_a_failure_publishes_nothing_and_hands_over_the_exception():
    def broken(path: Path):
        (path / "a").write_text("half")
        raise KeyError("price")

    run = run_task(broken, files={"a": "whole"})

    assert (run.state, run.reason) == ("failed", "task_exception: KeyError: 'price'")
    assert (run.files, run.commits, type(run.exception)) == ({"a": b"whole"}, [], KeyError)


@pytest.mark.parametrize(
    ("params", "files", "code"),
    [
        ({}, {"in.txt": ""}, "invalid_params"),
        ({"word": "a"}, {}, "pre_guardrail"),
        ({"word": "a"}, {"a//b": ""}, "unusable_key"),
    ],
)
def test_bad_input_fails_as_it_would_in_production(params, files, code):
    assert run_task(count, params, files=files).reason.startswith(f"{code}: ")


def test_the_function_runs_on_the_callers_thread_and_sees_its_patches():
    threads = []
    with mock.patch(f"{__name__}.occurrences", lambda *_: threads.append(threading.current_thread()) or 7):
        run = run_task(count, {"word": "tea"}, files={"in.txt": ""})

    assert (run.result, threads) == ({"count": 7}, [threading.current_thread()])


async def test_sync_and_async_tasks_run_inside_a_running_loop():
    async def shout(params: Params) -> Params:
        return Params(word=params.word.upper())

    assert run_task(shout, {"word": "tea"}).result == {"word": "TEA"}
    assert run_task(count, {"word": "tea"}, files={"in.txt": "tea"}).result == {"count": 1}


def test_ctrl_c_stops_the_test_and_leaves_nothing():
    folders = []

    def interrupted(path: Path):
        folders.append(path)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_task(interrupted)

    assert not folders[0].exists()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"fault": "typo"}, "lost_completion"),
        ({"files": "nowhere"}, "nowhere"),
        ({"files": {"a": 1}}, "str or bytes"),
    ],
)
def test_a_mistake_in_the_test_itself_is_raised(options, named):
    with pytest.raises(PeragoError, match=named):
        run_task(count, {"word": "tea"}, **options)
