"""Maps, run by the embedded engine."""

import os
from pathlib import Path
from typing import Annotated

import pytest
from pydantic import BaseModel, Field

from perago_runtime import (
    Input,
    RetryPolicy,
    TaskContext,
    TaskControls,
    TaskDefinitionError,
    TaskFailed,
    TaskTerminalError,
    Workflow,
    WorkspaceSpec,
    require_file,
    task,
)
from perago_runtime.protocol.maps import batch, order
from perago_runtime.protocol.maps.notes import Progress
from perago_runtime.protocol.maps.rounds import deal
from perago_runtime.testing import run_workflow
from tests.pipelines.sales import Count, days, holding, objects, pipeline, tasks


class Name(BaseModel):
    name: str


class Number(BaseModel):
    n: int


def mapping(function, **options):
    flow = Workflow("mapping")
    flow.map(function, name="map", **options)
    return flow


def counts(run, step="clean"):
    return {name: count for name, count in run.steps[step].parts.items() if count and name != "total"}


def test_a_map_removes_nothing_that_other_validated_params_own():
    class Regional(Name):
        region: str = Field("eu", alias="regionCode")

    @task(workspace=WorkspaceSpec(prefix="out/{region}/{name}", derived=True))
    def touch(path: Path, params: Regional):
        (path / "o").touch()

    def run(region, **options):
        return run_workflow(mapping(touch, over="in/{name}", params={"regionCode": region}), **options)

    both = run("us", after=run("eu", files={"in/1": "", "in/2": ""}))

    assert sorted(run("eu", after=both, files={"in/2": None}).files) == [
        *("in/1", "out/eu/1/o", "out/us/1/o", "out/us/2/o")
    ]


def test_a_parts_own_output_does_not_keep_it_alive():
    @task(workspace=WorkspaceSpec(prefix="d/{name}/clean", derived=True))
    def touch(path: Path, params: Name, raw: Annotated[Path, Input("d/{name}/raw")]):
        (path / "o").touch()

    flow = mapping(touch, over="d/{name}/")
    first = run_workflow(flow, files={"d/1/raw": "", "d/2/raw": ""})

    assert sorted(run_workflow(flow, after=first, files={"d/2/raw": None}).files) == [
        "d/1/clean/o",
        "d/1/raw",
    ]


def test_one_derived_map_does_not_erase_anothers_parts():
    def maker(name):
        def touch(path: Path, params: Name):
            (path / name).touch()

        return task(name=name, workspace=WorkspaceSpec(prefix="out/{name}", derived=True))(touch)

    def both(first, second):
        flow = mapping(maker("a"), over=first)
        flow.map(maker("b"), over=second)
        return flow

    with pytest.raises(TaskDefinitionError, match="is derived, so it replaces"):
        run_workflow(both({"name": ["1", "2"]}, {"name": ["2"]}))
    run = run_workflow(both("raw/{name}", "late/{name}"), files={"raw/1": "", "late/1": ""})
    assert (run.reason[:13], "out/1/a" in run.files) == ("parts_overlap", True)


@task(workspace=WorkspaceSpec(prefix="out/{name}", derived=True))
def copy(path: Path, params: dict, given: Annotated[Path, Input("{source}/{name}")]):
    (path / "copy").write_text(given.read_text())


@task(workspace=WorkspaceSpec(prefix="out/k"))
def plain(path: Path):
    (path / "theirs").touch()


@task(workspace=WorkspaceSpec(prefix="out/k/inner", derived=True))
def inner(path: Path):
    (path / "theirs").touch()


def choose(params: dict) -> dict:
    return {"names": ["k"], "one": {"name": "k", "source": "us"}}


@pytest.mark.parametrize("later", ["map", "step"])
@pytest.mark.parametrize(
    "earlier",
    [
        lambda flow, chosen: flow.step(plain, name="first"),
        lambda flow, chosen: flow.step(inner, name="first"),
        lambda flow, chosen: flow.map(copy, name="first", over="eu/{name}", params={"source": "eu"}),
        lambda flow, chosen: flow.map(
            copy, name="first", over={"name": chosen.names}, params={"source": "eu"}
        ),
    ],
    ids=["plain", "inside", "pattern", "list"],
)
def test_a_derived_step_never_replaces_an_earlier_steps_files(earlier, later):
    flow = Workflow("overlapping")
    earlier(flow, chosen := flow.step(choose).result)
    if later == "map":
        flow.map(copy, name="second", over="us/{name}", params={"source": "us"})
    else:
        flow.step(copy, name="second", params=chosen.one)

    first = run_workflow(flow, files={"eu/k": "EU", "us/k": "US"})
    again = run_workflow(flow, after=first)

    for run in (first, again):
        assert run.reason.startswith("parts_overlap: step second: ") and "step first owns files" in run.reason
        assert [data for key, data in run.files.items() if key.startswith("out/")] in ([b""], [b"EU"])


def test_two_maps_may_fill_one_folder_and_a_part_may_move_between_them():
    flow = mapping(copy, over="eu/{name}", params={"source": "eu"})
    flow.map(copy, over="us/{name}", params={"source": "us"})
    first = run_workflow(flow, files={"eu/a": "1", "eu/b": "2", "us/c": "3", "us/d": "4"})

    moves = {"eu/b": None, "us/b": "5", "us/d": None, "eu/d": "6", "us/c": "7"}
    files = run_workflow(flow, after=first, files=moves).files

    assert [files[f"out/{name}/copy"] for name in "abcd"] == [b"1", b"5", b"7", b"6"]


@pytest.mark.parametrize("in_child", ["eu", "us"])
def test_an_atomic_child_does_not_hide_an_overlap(in_child):
    flow = Workflow("parent")
    for source in ("eu", "us"):
        home = Workflow("child", atomic=True) if source == in_child else flow
        home.map(copy, name=source, over=f"{source}/{{name}}", params={"source": source})
        if home is not flow:
            flow.step(home)

    run = run_workflow(flow, files={"eu/k": "EU", "us/k": "US"})

    assert (run.reason[:13], run.files["out/k/copy"]) == ("parts_overlap", b"EU")


def test_a_map_removes_nothing_that_an_earlier_step_now_owns():
    flow = Workflow("moving")
    flow.map(copy, name="listed", over={"name": flow.params.names}, params={"source": "in"})
    flow.map(copy, name="matched", over="wanted/{name}", params={"source": "in"})
    first = run_workflow(
        flow, {"names": []}, files=dict.fromkeys(["in/j", "in/k", "wanted/j", "wanted/k"], "")
    )

    moved = run_workflow(flow, {"names": ["k"]}, after=first, files={"wanted/k": None})

    assert (counts(moved, "matched"), "out/k/copy" in moved.files) == ({"kept": 1}, True)


def test_a_later_map_may_take_up_the_parts_that_failed():
    @task(workspace=WorkspaceSpec(prefix="out/{name}", derived=True))
    def parse(path: Path, params: dict, given: Annotated[Path, Input("in/{name}")]):
        if not params.get("careful"):
            raise TaskTerminalError("Too hard.")
        (path / "o").write_text(given.read_text())

    flow = mapping(parse, over="in/{name}", on_error="skip")
    flow.map(parse, over={"name": flow.step(choose).result.names}, params={"careful": True})
    first = run_workflow(flow, files={"in/k": "1"})

    assert run_workflow(flow, after=first, files={"in/k": "2"}).files["out/k/o"] == b"2"


def test_a_map_may_go_over_what_its_task_has_made_in_another_map():
    @task(workspace=WorkspaceSpec(prefix="tiles/{to}/{name}", derived=True))
    def halve(path: Path, params: dict, tile: Annotated[Path, Input("tiles/{of}/{name}")]):
        (path / "t").write_text((tile / "t").read_text() + "/2")

    flow = mapping(halve, over="tiles/0/{name}/", params={"of": 0, "to": 1})
    flow.map(halve, over="tiles/1/{name}/", params={"of": 1, "to": 2})

    assert run_workflow(flow, files={"tiles/0/a/t": "a"}).files["tiles/2/a/t"] == b"a/2/2"


def test_maps_that_share_a_pattern_out_keep_each_others_files():
    def run(*exclude, **options):
        flow = mapping(copy, over="in/{name}", params={"source": "in"}, exclude=exclude)
        done = run_workflow(flow, **options)
        return done, [key.split("/")[1] for key in sorted(done.files) if key.startswith("out/")]

    last, _ = run("b*", files={"in/a1": "", "in/a2": "", "in/a3": "", "in/b1": ""})
    last, both = run("a*", after=last)
    last, without_a_file = run("b*", after=last, files={"in/a3": None})
    last, leaving_out_more = run("b*", "a2", after=last)

    assert both == ["a1", "a2", "a3", "b1"]
    assert (without_a_file, leaving_out_more) == (["a1", "a2", "b1"], ["a1", "b1"])


def test_a_parts_output_does_not_become_a_part():
    @task(workspace=WorkspaceSpec(prefix="in", include=["{name}.small.png"], derived=True))
    def shrink(path: Path, params: Name, image: Annotated[Path, Input("in/{name}.png")]):
        (path / f"{params.name}.small.png").touch()

    flow = mapping(shrink, over="in/{name}.png")
    again = run_workflow(flow, after=run_workflow(flow, files={"in/a.png": "", "in/b.png": ""}))
    fewer = run_workflow(flow, after=again, files={"in/b.png": None})

    assert (counts(again, "map"), sorted(fewer.files)) == ({"kept": 2}, ["in/a.png", "in/a.small.png"])


@pytest.mark.parametrize("how", ["list", "step"])
def test_a_part_that_a_backfill_did_again_is_still_removed_with_its_input(how):
    flow, backfill = mapping(copy, over="in/{name}", params={"source": "in"}), Workflow("backfill")
    if how == "list":
        backfill.map(copy, over={"name": ["1"]}, params={"source": "in"})
    else:
        backfill.step(copy, params={"name": "1", "source": "in"})
    first = run_workflow(flow, files={"in/1": "", "in/2": ""})
    mended = run_workflow(backfill, after=first, files={"in/1": "mended"})

    assert mended.files["out/1/copy"] == b"mended"
    assert sorted(run_workflow(flow, after=mended, files={"in/1": None}).files) == ["in/2", "out/2/copy"]


def test_a_whole_result_and_a_childs_have_the_parts_results():
    class Gathered(BaseModel):
        results: list[Number] = []

    def same(params: Number) -> Number:
        return params

    def count(params: Gathered) -> dict:
        return {"sum": sum(each.n for each in params.results)}

    flow = Workflow("outer")
    flow.step(count, params=flow.step(mapping(same, over={"n": [1, 2]})).result)

    assert run_workflow(flow).result == {"sum": 3}


def test_parts_whose_globs_start_with_a_wildcard_get_their_own_files():
    @task(workspace=WorkspaceSpec(prefix="out", include=["*_{name}.txt"], derived=True))
    def count(path: Path, params: Name, given: Annotated[Path, Input("in", include=["*_{name}.csv"])]):
        (path / f"all_{params.name}.txt").write_text(" ".join(sorted(os.listdir(given))))

    flow = mapping(count, over={"name": ["1", "11"]})
    first = run_workflow(flow, files={"in/a_1.csv": "", "in/b_1.csv/x": "", "in/a_11.csv": ""})

    assert (first.files["out/all_1.txt"], first.files["out/all_11.txt"]) == (b"a_1.csv b_1.csv", b"a_11.csv")
    assert counts(run_workflow(flow, after=first, files={"in/c_11.csv": ""}), "map") == {"ran": 1, "kept": 1}


@pytest.mark.parametrize("atomic", [True, False])
def test_only_what_changed_runs_again(atomic):
    flow = pipeline(calls := [], atomic=atomic)

    first = run_workflow(flow, files=days("a", "b", "c"))
    idle = run_workflow(flow, after=first)
    calls.clear()
    changed = run_workflow(flow, after=idle, files=days("a", "x", None))

    assert (counts(first), first.files["report/all"], len(first.commits)) == (
        {"ran": 3},
        b"A1 B1 C1",
        2 - atomic,
    )
    assert (counts(idle), idle.calls, idle.commits, idle.steps["report"].up_to_date) == (
        {"kept": 3},
        [],
        [],
        True,
    )
    assert (counts(changed), calls) == ({"ran": 1, "kept": 1, "removed": 1}, ["2026-03-02", "report"])
    assert objects(changed) == objects(run_workflow(flow, files=days("a", "x")))


def test_a_part_that_writes_the_same_bytes_leaves_its_readers_up_to_date():
    flow = pipeline(calls := [])
    first = run_workflow(flow, files=days("a"))

    run_workflow(flow, after=first, files=days("A"))

    assert calls == ["2026-03-01", "report", "2026-03-01"]


def test_a_lost_completion_leaves_one_commit_that_is_not_superseded():
    done = run_workflow(pipeline([], atomic=False), files=days("a", "b"), fault="lost_completion")

    assert [c.state for c in done.commits if c.task == "sales.clean"] == ["published", "superseded"]
    assert done.files["report/all"] == b"A1 B1"


def test_when_a_part_fails_the_others_go_on_and_nothing_is_published():
    done = run_workflow(pipeline(calls := []), files=days("bad", "b", "bad"))

    assert (done.state, len(calls), done.commits, counts(done)) == ("failed", 3, [], {"ran": 1, "failed": 2})
    assert done.reason.startswith(
        "parts_failed: step clean: 2 of 3 parts failed. day=2026-03-01: task_terminal: A bad"
    )


def test_a_skipped_part_keeps_its_old_files_until_it_succeeds():
    flow = pipeline([], on_error="skip")
    first = run_workflow(flow, files=days("a", "b"))

    skipped = run_workflow(flow, after=first, files=days("bad", "c") | {"raw/no-date/a": ""})
    mended = run_workflow(flow, after=skipped, files=days("d"))

    assert (skipped.state, skipped.files["report/all"], counts(skipped)) == (
        "finished",
        b"A1 C1",
        {"ran": 1, "failed": 2},
    )
    assert [each["reason"].partition(":")[0] for each in skipped.steps["clean"].failed_parts] == [
        "task_terminal",
        "invalid_params",
    ]
    assert mended.files["report/all"] == b"D1 C1"


def test_each_part_has_its_own_retries_key_and_guardrails():
    seen = []

    @task(
        workspace=WorkspaceSpec(prefix="out/{n}", post=[require_file("done")]),
        controls=TaskControls(retry=RetryPolicy(count=2)),
    )
    def flaky(path: Path, params: Number, context: TaskContext) -> None:
        seen.append((params.n, context.retry, context.idempotency_key))
        (path / f"try{context.retry}").touch()
        if params.n == 1 and not context.retry:
            raise TaskFailed("Once.")
        if params.n != 2:
            (path / "done").touch()

    done = run_workflow(mapping(flaky, over={"n": range(3)}, on_error="skip", max_parallel=1))

    assert [(n, retry) for n, retry, _ in seen] == [(0, 0), (1, 0), (2, 0), (1, 1), (2, 1), (2, 2)]
    assert len({key for *_, key in seen}) == len({(n, key) for n, _, key in seen}) == 3
    assert sorted(done.files) == ["out/0/done", "out/0/try0", "out/1/done", "out/1/try1"]


def test_a_batch_goes_on_from_its_note(monkeypatch):
    monkeypatch.setattr(
        batch._Stint, "_is_over", lambda self: self._progress.done != self.at_first and self._branch
    )
    start = batch._Stint.__init__

    def remembering(self, *arguments):
        start(self, *arguments)
        self.at_first = set(self._progress.done)

    monkeypatch.setattr(batch._Stint, "__init__", remembering)
    monkeypatch.setattr(batch, "_FIRST_HELPING", 2)

    done = run_workflow(pipeline(calls := [], max_parallel=1), files=days(*"abcde"))

    assert (len(calls), done.files["report/all"]) == (6, b"A1 B1 C1 D1 E1")


def test_results_come_in_order_from_parts_that_ran_were_kept_or_failed():
    def total(params: dict) -> dict:
        return params

    flow = Workflow("totals")
    step = flow.map(tasks([])[0], over="raw/{day}/", on_error="skip")
    flow.step(
        total, params={"results": step.result.results, "keys": step.result.keys, "ran": step.result.ran}
    )
    first = run_workflow(flow, files=days("a", "b"))

    done = run_workflow(flow, after=first, files=days("a", "bad", "c") | {"raw/2026-03-03/b": ""})

    keys = [{"day": f"2026-03-0{day}"} for day in "123"]
    assert done.result == {"results": [{"files": 1}, None, {"files": 2}], "keys": keys, "ran": 1}
    assert "results" not in run_workflow(pipeline([]), files=days("a")).steps["clean"].result


def test_results_that_are_too_large_fail_the_step_before_it_publishes():
    @task(workspace=WorkspaceSpec(prefix="out/{n}"))
    def wordy(path: Path, params: Number) -> dict:
        (path / "a").touch()
        return {"text": "x" * 2**20}

    def use(params: dict): ...

    flow = Workflow("wordy")
    flow.step(use, params={"all": flow.map(wordy, over={"n": [1, 2, 3, 4]}).result.results})

    done = run_workflow(flow)

    assert (done.reason.partition(":")[0], done.commits) == ("result_too_large", [])


def test_a_task_with_no_folder_goes_over_a_result_with_users_text_intact():
    class Listing(BaseModel):
        rows: list[Name]

    def find(params: Name) -> Listing:
        return Listing(rows=[Name(name="${workflow.input}"), Name(name="a/b"), Name(name="a/b")])

    def echo(params: dict) -> dict:
        return params

    flow = Workflow("echoes")
    rows = flow.step(find, params={"name": ""}).result.rows
    step = flow.map(echo, over=rows, params={"name": "common", "other": "${x}"})
    flow.step(echo, name="last", params={"all": step.result.results})

    assert run_workflow(flow).result["all"] == [
        {"name": n, "other": "${x}"} for n in ("${workflow.input}", "a/b", "a/b")
    ]


def test_a_matched_field_keeps_its_very_text_and_parts_can_share_a_folder():
    @task(workspace=WorkspaceSpec(prefix="thumbs", include=["{n}.jpg"], derived=True))
    def thumb(path: Path, params: Number, image: Annotated[Path, Input("images/{n}.png")]) -> None:
        (path / image.with_suffix(".jpg").name).write_text(f"{params.n} {image.read_text()}")

    flow = mapping(thumb, over="images/{n}.png")
    first = run_workflow(flow, files={"images/03.png": "a", "images/3.png": "b", "thumbs/index": "mine"})

    second = run_workflow(flow, after=first, files={"images/3.png": None})

    assert (first.files["thumbs/03.jpg"], first.files["thumbs/3.jpg"]) == (b"3 a", b"3 b")
    assert sorted(second.files) == ["images/03.png", "thumbs/03.jpg", "thumbs/index"]


@pytest.mark.parametrize("size", [1, 300_000])
def test_what_one_part_writes_into_an_input_never_reaches_another(size):
    @task(workspace=WorkspaceSpec(prefix="out/{name}", derived=True))
    def spoils(
        path: Path, params: dict, shared: Annotated[Path, Input("fx")], own: Annotated[Path, Input("{top}")]
    ):
        (path / "seen").write_text(
            str([(f.name, f.stat().st_size) for each in (shared, own) for f in each.iterdir()])
        )
        for each in (shared, own):
            (each / "a").write_text("")
            (each / "new").mkdir()

    flow = mapping(spoils, over={"name": list("abc")}, params={"top": "raw"}, max_parallel=1)

    done = run_workflow(flow, files={"fx/a": "x" * size, "raw/a": "x" * size})

    assert [done.files[f"out/{name}/seen"].decode() for name in "abc"] == [str([("a", size)] * 2)] * 3


def test_a_part_that_writes_by_an_earlier_parts_path_fails():
    paths = []

    @task(
        workspace=WorkspaceSpec(prefix="out/{n}", derived=True),
        controls=TaskControls(retry=RetryPolicy(count=0)),
    )
    def remembers(path: Path, params: Number):
        paths.append(path)
        os.makedirs(paths[0], exist_ok=True)
        (paths[0] / str(params.n)).touch()

    done = run_workflow(mapping(remembers, over={"n": [1, 2]}, max_parallel=1))

    assert "n=2: wrote_to_old_folder" in done.reason


def test_a_map_that_is_not_derived_edits_its_parts_folders_and_removes_nothing():
    @task(workspace=WorkspaceSpec(prefix="raw/{name}"))
    def mark(path: Path, params: Name):
        if (path / "a").read_text() == "edit":
            (path / "a").rename(path / "b")

    flow = mapping(mark, over="raw/{name}/")

    assert run_workflow(flow, files={"raw/1/a": "edit", "raw/2/a": ""}).files == {
        "raw/1/b": b"edit",
        "raw/2/a": b"",
    }
    assert run_workflow(flow, files={"raw/1/a": "", "raw/2/a": ""}).commits == []


def test_parts_that_could_own_one_file_are_refused_before_any_runs():
    @task(workspace=WorkspaceSpec(prefix="thumbs", include=["{name}.jpg"]))
    def thumb(path: Path, params: dict): ...

    done = run_workflow(mapping(thumb, over="{set}/{name}.png"), files={"a/x.png": "", "b/x.png": ""})

    assert done.reason.startswith(
        "parts_overlap: step map: The parts set=a,name=x and set=b,name=x could both own"
    )
    assert done.calls == []


def test_a_pattern_that_would_remove_everything_is_refused():
    flow = pipeline([])
    assert run_workflow(flow).state == "finished"

    done = run_workflow(flow, after=run_workflow(flow, files=days("a")), files=days(None))

    assert (done.reason.partition(":")[0], done.commits, "--allow-empty" in done.reason) == (
        "no_parts",
        [],
        True,
    )


def test_only_its_own_records_let_a_map_remove_anything():
    clean, _ = tasks([])
    by_pattern = mapping(clean, over="raw/{day}/")
    listed = run_workflow(mapping(clean, over={"day": ["2026-03-01"]}), files=days("a", "b", "c", "d"))
    whole = run_workflow(by_pattern, after=listed, files={"clean/by-hand/a": ""})
    shorter = run_workflow(mapping(clean, over={"day": ["2026-03-04"]}), after=whole)
    damaged = {key: b"?" for key in objects(shorter) if key.startswith("_perago/clean/2026-03-02")}

    done = run_workflow(
        by_pattern, after=holding(shorter, objects(shorter) | damaged), files=days(None, None, None)
    )

    assert shorter.files == whole.files
    assert [key.split("/")[1] for key in done.files if key.startswith("clean")] == [
        "2026-03-01",
        "2026-03-02",
        "2026-03-04",
        "by-hand",
    ]


def test_a_part_whose_params_no_longer_fit_keeps_its_files():
    def flow(kind):
        class Params(BaseModel):
            name: kind

        @task(workspace=WorkspaceSpec(prefix="out/{name}", derived=True), version="1")
        def make(path: Path, params: Params):
            (path / "a").touch()

        return mapping(make, over="raw/{name}", on_error="skip")

    first = run_workflow(flow(str), files={"raw/1": "", "raw/x": ""})

    assert run_workflow(flow(int), after=first).files == first.files


def test_a_new_guardrail_counts_under_a_version_too():
    def flow(*post):
        @task(workspace=WorkspaceSpec(prefix="out/{name}", derived=True, post=post), version="1")
        def make(path: Path, params: Name):
            (path / "a").touch()

        return mapping(make, over="raw/{name}")

    first = run_workflow(flow(require_file("a"), lambda path: None), files={"raw/1": ""})
    same = run_workflow(flow(require_file("a"), lambda path: None), after=first)
    stricter = run_workflow(flow(require_file("b"), lambda path: None), after=first)

    assert (counts(same, "map"), "post_guardrail" in stricter.reason) == ({"kept": 1}, True)


def test_undo_takes_back_files_and_records():
    def refuse(params: Count):
        raise TaskTerminalError("No.")

    first = run_workflow(pipeline([], atomic=False), files=days("a", "b"))
    flow = Workflow("undone")
    flow.map(tasks([])[0], over="raw/{day}/", compensate="undo")
    flow.step(refuse, params={"files": 0})

    done = run_workflow(flow, after=first, files=(changes := days("x", None, "c")))

    inputs = {key: text and text.encode() for key, text in changes.items()}
    assert (done.state, objects(done)) == (
        "rolled_back",
        {k: v for k, v in (objects(first) | inputs).items() if v},
    )


@pytest.mark.parametrize("over", ["raw/{day}/", "list"])
def test_too_many_parts_are_refused(monkeypatch, over):
    monkeypatch.setattr(order, "MAX_PARTS", 2)
    flow = Workflow("many")
    flow.map(tasks([])[0], over={"day": flow.params.days} if over == "list" else over)

    done = run_workflow(flow, {"days": [1, 2, 3]}, files=days(*"abc"))

    assert (done.reason.partition(":")[0], done.calls) == ("too_many_parts", [])


@pytest.mark.parametrize(("given", "words"), [(None, "gave null"), ([1], "over[0] is not an object")])
def test_a_list_that_is_none_is_refused(given, words):
    flow = Workflow("wrong")
    flow.map(tasks([])[0], over=flow.params.days)

    assert words in run_workflow(flow, {"days": given}).reason


def test_an_input_that_all_parts_share_is_nobodys_failure_to_skip():
    def needs(params: Name, rates: Annotated[Path, Input("fx.csv", on="finance/main")]) -> dict:
        return {"rate": rates.read_text()}

    flow = mapping(needs, over={"name": ["a"]}, on_error="skip")

    assert run_workflow(flow).reason.startswith("input_missing")
    assert run_workflow(flow, inputs={"finance/main": {"fx.csv": "1"}}).result["ran"] == 1


def test_slow_parts_that_are_neighbours_or_recur_go_to_different_batches():
    for slow in (range(8), range(0, 200, 25), range(0, 80, 10), range(0, 128, 16)):
        assert max(len(set(slow) & set(parts)) for parts in deal(range(200), None, 0)) == 1


def test_a_note_on_many_parts_is_short():
    progress = Progress(done=set(range(3, 100_000, 127)), failed={0})

    assert Progress.model_validate(note := progress.to_json()) == progress
    assert len(str(note)) < 200
