"""Templates, inputs and derived tasks, each in a task that runs alone."""

import json
import logging
import os
from pathlib import Path
from typing import Annotated

import pytest
from pydantic import BaseModel, Field, SecretStr

from perago_runtime import Input, TaskDefinitionError, WorkspaceSpec, build_taskdef, require_file, task
from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.testing import run_task
from perago_runtime.workflows.lone_task import lone_workflow
from tests.pipelines.sales import Day, holding, objects, tasks

DAY = {"day": "2026-03-02"}


class Named(BaseModel):
    name: str | int | bool | None = Field(alias="Name")
    token: SecretStr | None = None


@task(workspace=WorkspaceSpec(prefix="by/{name}"))
def touch(path: Path, params: Named) -> None:
    (path / "here").touch()


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("perago"), "propagate", True)
    return lambda: [each.getMessage() for each in caplog.records if each.levelno == logging.WARNING]


@pytest.mark.parametrize("name", ["a b", 7, "{name}", "*", " x ", "back\\slash"])
def test_a_field_fills_the_prefix(name):
    assert list(objects(run_task(touch, {"Name": name}))) == [f"by/{name}/here"]


@pytest.mark.parametrize("name", ["a/b", ".", "..", "", "a\nb", True, None, "x" * 1000])
def test_a_value_that_is_no_single_name_is_refused(name):
    done = run_task(touch, {"Name": name})

    assert (done.reason.partition(":")[0], done.commits) == ("invalid_params", [])


@pytest.mark.parametrize("params", [{"Name": "_perago"}, {"Name": "_lakefs_actions"}])
def test_a_value_cannot_lead_into_the_runtimes_own_folders(params):
    @task(workspace=WorkspaceSpec(prefix="{name}"))
    def top(path: Path, params: Named): ...

    assert "tasks may not touch" in run_task(top, params).reason


def test_a_secret_never_becomes_a_path():
    @task(workspace=WorkspaceSpec(prefix="{token}"))
    def leaky(path: Path, params: Named): ...

    reason = run_task(leaky, {"Name": "a", "token": "hunter2"}).reason

    assert "is a secret" in reason and "hunter2" not in reason


def test_braces_that_name_no_field_stay_in_a_plain_task_with_a_warning():
    @task(workspace=WorkspaceSpec(prefix="{x}"))
    def plain(path: Path, params: Day):
        (path / "a").touch()

    with pytest.warns(UserWarning, match="names no field"):
        build_taskdef(plain)
    assert list(objects(run_task(plain, DAY))) == ["{x}/a"]
    assert "perago" not in lone_workflow(definition_of(plain))["tasks"][0]["inputParameters"]
    assert lone_workflow(definition_of(touch))["tasks"][0]["inputParameters"]["perago"] == {"format": 2}


def test_each_kind_of_input():
    @task
    def reads(
        folder: Annotated[Path, Input("raw", exclude=["*.tmp"])],
        file: Annotated[Path, Input("/fx.csv", on="finance/main")],
        tagged: Annotated[Path, Input("old", ref="v1.0")],
        absent: Annotated[Path | None, Input("nothing")],
        *,
        address: Annotated[str, Input("big")],
    ) -> dict:
        names = [os.listdir(each) for each in (folder, tagged, address)]
        return {
            "names": names,
            "file": [file.name, file.read_text()],
            "absent": absent,
            "type": type(address).__name__,
        }

    inputs = {"folder": {"a": "", "b.tmp": ""}, "file": "1.1", "tagged": {"t": ""}, "address": {"x": ""}}

    done = run_task(reads, inputs=inputs)

    assert done.result == {
        "names": [["a"], ["t"], ["x"]],
        "file": ["fx.csv", "1.1"],
        "absent": None,
        "type": "str",
    }
    assert done.commits == []


def test_a_missing_input_fails_for_good_and_a_neighbour_of_a_like_name_is_not_taken_for_it():
    @task
    def reads(path: Path, raw: Annotated[Path, Input("raw")]): ...

    done = run_task(reads, files={"raw2/a": "", "raw.csv": ""})

    assert done.reason.startswith("input_missing: The input 'raw' is 'raw'")


def test_what_is_written_into_an_input_is_dropped():
    @task(workspace=WorkspaceSpec(prefix="out"))
    def scribbles(path: Path, raw: Annotated[Path, Input("raw")]):
        (path / "seen").write_text((raw / "a").read_text())
        (raw / "a").write_text("spoilt")

    done = run_task(scribbles, inputs={"raw": {"a": "1"}}, fault="lost_completion")

    assert objects(done) == {"out/seen": b"1", "raw/a": b"1"}


def test_a_derived_task_is_not_called_again_and_gives_its_recorded_result():
    clean, _ = tasks(calls := [])

    first = run_task(clean, DAY, inputs={"raw": {"a": "x"}})
    second = run_task(clean, DAY | {"suffix": ""}, after=first)

    assert (calls, second.result, second.files) == (["2026-03-02"], {"files": 1}, {"a": b"X1"})
    assert (first.up_to_date, second.up_to_date, second.commits) == (False, True, [])


@pytest.mark.parametrize(
    ("change", "files"),
    [
        ({"inputs": {"raw": {"a": "y"}}}, {"a": b"Y1"}),
        ({"inputs": {"raw": {"a": None, "b": "x"}}}, {"b": b"X1"}),
        ({"files": {"a": "by hand"}}, {"a": b"X1"}),
        ({"files": {"a": None}}, {"a": b"X1"}),
        ({"files": {"extra": ""}}, {"a": b"X1"}),
        ({"params": DAY | {"suffix": "!"}}, {"a": b"X1!"}),
        ({"version": "2"}, {"a": b"X2"}),
    ],
)
def test_any_change_makes_it_run_from_an_empty_folder(change, files):
    first = run_task(tasks([])[0], DAY, inputs={"raw": {"a": "x"}})
    change = {"params": DAY, **change}

    second = run_task(tasks([], change.pop("version", "1"))[0], after=first, **change)

    assert (second.up_to_date, second.files, len(second.commits)) == (False, files, 1)


def test_a_retry_that_is_up_to_date_still_publishes():
    clean, _ = tasks([])
    first = run_task(clean, DAY, inputs={"raw": {"a": "x"}})

    (commit,) = run_task(clean, DAY, after=first, fault="lost_completion").commits

    assert (commit.retry, commit.message.splitlines()[0]) == (
        1,
        "sales.clean: no change in clean/2026-03-02/",
    )


def test_two_functions_of_one_module_do_not_pass_for_each_other():
    spec = WorkspaceSpec(prefix="out", derived=True)

    @task(workspace=spec)
    def one(path: Path):
        (path / "a").write_text("one")

    @task(workspace=spec)
    def other(path: Path):
        (path / "a").write_text("other")

    assert run_task(other, after=run_task(one)).files == {"a": b"other"}


def test_it_replaces_only_what_it_owns_and_names_the_files_of_others(warnings):
    @task(workspace=WorkspaceSpec(prefix="out", include=["*.csv"], derived=True))
    def table(path: Path):
        (path / "new.csv").write_text(str(os.listdir(path)))

    done = run_task(table, files={"old.csv": "", "notes.txt": "mine"})

    assert done.files == {"new.csv": b"[]", "notes.txt": b"mine"}
    assert "replaces 1 files that it did not make, such as out/old.csv" in warnings()[0]


def test_a_large_result_and_a_changed_secret_are_recorded_too():
    @task(workspace=WorkspaceSpec(prefix="out", derived=True))
    def wordy(path: Path, params: Named) -> dict:
        return {"z": "ë" * 5000, "a": params.token.get_secret_value()[0]}

    first = run_task(wordy, {"Name": "a", "token": "one"})
    same, other = (run_task(wordy, {"Name": "a", "token": token}, after=first) for token in ("one", "two"))

    assert (same.up_to_date, list(same.result.items())) == (True, list(first.result.items()))
    assert (other.up_to_date, other.result["a"]) == (False, "t")


@pytest.mark.parametrize(
    "damage", [b"", b"[1]", b"\xff", b'{"format": 1}', b'{"format": "x"}', b'{"format": 1e999}']
)
def test_a_damaged_record_means_a_warning_and_another_run(warnings, damage):
    clean, _ = tasks(calls := [])
    first = run_task(clean, DAY, inputs={"raw": {"a": "x"}})
    (key,) = (key for key in objects(first) if key.startswith("_perago/"))

    second = run_task(clean, DAY, after=holding(first, objects(first) | {key: damage}))

    assert (len(calls), objects(second)) == (2, objects(first))
    assert "damaged" in warnings()[0]


def test_a_newer_record_is_refused():
    clean, _ = tasks([])
    first = run_task(clean, DAY, inputs={"raw": {"a": "x"}})
    newer = {
        k: json.dumps(json.loads(v) | {"format": 2}).encode()
        for k, v in objects(first).items()
        if k[0] == "_"
    }

    done = run_task(clean, DAY, after=holding(first, objects(first) | newer))

    assert (done.reason.partition(":")[0], done.commits) == ("unknown_format", [])


def test_a_record_of_format_1_is_still_read():
    clean, _ = tasks(calls := [])
    first = run_task(clean, DAY, inputs={"raw": {"a": "x"}})
    stored = json.loads((Path(__file__).parents[1] / "formats/record-1.json").read_text())
    files = {key: data for key, data in objects(first).items() if key[0] != "_"}

    done = run_task(
        clean,
        DAY,
        after=holding(first, files | {k: json.dumps(v).encode() for k, v in stored.items()}),
    )

    assert (done.up_to_date, len(calls)) == (True, 1)


def test_records_are_neither_seen_nor_written_by_a_task():
    first = run_task(tasks([])[0], DAY, inputs={"raw": {"a": "x"}})

    def looks(path: Path, root: Annotated[Path, Input("/")]):
        return {"seen": [sorted(os.listdir(each)) for each in (path, root)]}

    def writes(path: Path):
        (path / "_perago").mkdir()
        (path / "_perago/x").touch()

    assert run_task(looks, after=first).result == {"seen": [["clean", "raw"]] * 2}
    assert run_task(writes, after=first).reason.startswith("unpublishable_file")


def test_params_that_would_make_it_empty_its_input_or_lie_under_a_file_are_refused():
    @task(workspace=WorkspaceSpec(prefix="{name}/out", derived=True))
    def risky(path: Path, params: Named, raw: Annotated[Path, Input("raw")]): ...

    inside = run_task(risky, {"Name": "raw"}, inputs={"raw": {"out/a": ""}})
    under = run_task(risky, {"Name": "ok"}, after=holding(inside, {"ok": b"a file", "raw/a": b""}))

    assert "would empty raw/out/, and with it some of the input raw" in inside.reason
    assert (under.reason.partition(":")[0], inside.commits, under.commits) == ("unusable_key", [], [])


RAW = Annotated[Path, Input("raw")]


def declare(spec=None, hint=RAW, **options):
    def function(path: Path, params: Day, raw: hint): ...

    return task(workspace=WorkspaceSpec(**spec or {}), **options)(function)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: declare({"derived": True}), "owns the whole repository"),
        (lambda: declare({"derived": True, "include": ["**"]}), "owns the whole repository"),
        (lambda: declare({"derived": True, "prefix": "raw/{day}"}), "would empty raw/{day}/"),
        (lambda: declare({"derived": True, "prefix": "a", "read_only": True}), "cannot be read_only"),
        (lambda: declare({"derived": True, "prefix": "a", "pre": [require_file("b")]}), "starts empty"),
        (lambda: declare({"prefix": "{dya}"}), "Did you mean 'day'"),
        (lambda: declare({"prefix": "_perago/a"}), "may not touch"),
        (lambda: declare(hint=Annotated[bytes, Input("raw")]), "must be Annotated"),
        (lambda: declare(code=["no-such/*.sql"]), "matches no file"),
        (lambda: Input("../up"), "'..' part"),
        (lambda: Input("lakefs://a/b/c"), "on="),
        (lambda: Input("a", on="finance"), "finance/main"),
        (lambda: Input("a", include="*.csv"), "a list of globs"),
    ],
)
def test_a_declaration_that_cannot_work_is_refused(make, words):
    with pytest.raises(TaskDefinitionError) as refusal:
        make()

    assert words in refusal.value.reason


def test_a_derived_task_may_write_beside_its_input():
    beside = declare({"derived": True, "prefix": "raw/out"}, Annotated[Path, Input("raw", exclude=["out"])])

    assert run_task(beside, DAY, inputs={"raw": {"a": ""}}).state == "finished"


def test_an_address_holds_its_whole_folder_on_the_embedded_store():
    def names(folder: Annotated[str, Input("raw")]) -> dict:
        return {"names": sorted(os.listdir(folder))}

    assert run_task(names, inputs={"folder": dict.fromkeys("abc", "")}).result == {"names": list("abc")}


def test_what_a_factory_gives_a_task_counts_as_its_code():
    def make(factor):
        @task(workspace=WorkspaceSpec(prefix="out", derived=True))
        def write(path: Path):
            (path / "n").write_text(str(factor))

        return write

    first = run_task(make(1))

    assert run_task(make(1), after=first).up_to_date
    assert run_task(make(2), after=first).files == {"n": b"2"}


def test_a_later_test_run_has_the_modes_and_the_other_branches_of_the_earlier():
    @task(workspace=WorkspaceSpec(prefix="out", derived=True))
    def script(path: Path, rates: Annotated[Path, Input("fx", on="finance/main")]):
        (path / "run").touch(0o755)

    assert run_task(script, after=run_task(script, inputs={"rates": "1"})).up_to_date
