"""Conditions, injected failures, watches and the attention list, with no server."""

from dataclasses import dataclass
from pathlib import Path

import pytest

from perago_runtime import TaskDefinitionError, Workflow, WorkspaceSpec, submit, task
from perago_runtime.errors import UsageError
from perago_runtime.testing import run_workflow
from perago_runtime.workflows.compiler.assembly import compile_workflow
from perago_runtime.workflows.compiler.doubts import workflow_warnings
from perago_runtime.workflows.diagram import mermaid
from tests.execution.lives import write
from tests.support import eventually
from tests.workflows.parts import act, files, hear, judge, revert, revert_blindly, write_a


def needy(params: dict[str, str]) -> None:
    pass


@task(workspace=WorkspaceSpec(prefix="out/{site}/{name}"))
def placed(path: Path, params: dict) -> None:
    pass


@dataclass
class Weight:
    grams: float | None


def weigh(params: dict) -> Weight: ...


def child(**options):
    inner = Workflow("child")
    inner.step(act, **options)
    return inner


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda f: f.step(act, when=f.step(judge).result.count), "not a bool"),
        (lambda f: f.step(act, when=f.step(weigh).result.grams == 0), "which is a float"),
        (lambda f: f.step(act, when=True), "use Python's `if`"),
        (lambda f: f.step(act, when=f.step(judge).result.count == "1"), "so it is never '1'"),
        (lambda f: f.step(act, when=f.wait_for_any("yes", "no").result.signal == "maybe"), "never 'maybe'"),
        (lambda f: f.step(act, when=(ok := f.step(judge).result.ok) and ok), "have a step return a bool"),
        (
            lambda f: f.step(needy, params={"a": f.step(act, when=f.step(judge).result.ok).result.text}),
            "None",
        ),
        (lambda f: f.step(needy, params={"a": f.step(child(), optional=True)["act"].result.text}), "None"),
        (lambda f: f.step(child())["cat"], "Did you mean 'act'"),
        (lambda f: f.step(child(pivot=True), optional=True), "cannot be a pivot"),
        (lambda f: f.step(act, params={"text": f.run.day}), "It has: id, scheduled, date"),
        (lambda f: f.map(placed, over="in/{name}"), "{site} would have no value"),
        (lambda f: f.wait_for_any("yes", "yes"), "each signal once"),
    ],
)
def test_a_mistake_in_a_step_is_refused_by_the_compiler(build, words):
    with pytest.raises(TaskDefinitionError, match=words):
        build(flow := Workflow("wrong"))
        compile_workflow(flow)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"timezone": "Europe/Pariss"}, "Did you mean 'Europe/Paris'"),
        ({"watch": "raw"}, "no step takes a folder"),
        ({"watch": "raw/*"}, "no patterns"),
        ({"watch": "raw", "on_advance": "fail"}, "Leave it out"),
        ({"max_runs": 0}, "max_runs"),
        ({"atomic": True}, "cannot be a pivot in an atomic"),
        ({"on_end": needy}, "on_end=.* is given id, name, state and reason"),
    ],
)
def test_a_mistake_in_the_options_is_refused(options, words):
    with pytest.raises(TaskDefinitionError, match=words):
        flow = Workflow("wrong", **options)
        flow.step(act, pivot=True)
        compile_workflow(flow)


@pytest.mark.parametrize(
    "given",
    [{"key": ""}, {"key": "x" * 257}, {"key": 7}, {"labels": {"perago.kind": ""}}, {"labels": {"a": "\0"}}],
)
def test_a_key_or_a_label_that_cannot_be_stored_is_refused(given):
    with pytest.raises(UsageError, match="key|label"):
        submit(act, **given)


def test_the_graph_and_the_warnings_know_conditions_and_pivots():
    flow = Workflow("drawn", on_end=hear)
    flow.step(act, pivot=True, when=~flow.step(judge).result.ok)
    flow.wait_for_any("yes", "no", timeout="1h")

    assert all(words in mermaid(flow) for words in ("(pivot)", "unless judge.result.ok", "yes or no", "hear"))
    assert "can neither go on nor roll back" in workflow_warnings(flow)[0]


@pytest.mark.parametrize(
    ("fail", "state", "calls"),
    [
        ({"charge": "before"}, "rolled_back", []),
        ({"charge": "after"}, "rolled_back", ["act", "act"]),
        ({"charge": "cut_off"}, "rolled_back", ["act", "revert_blindly"]),
        ({"write_a": "cut_off"}, "rolled_back", None),
        ({"ship": "before", "revert_blindly": "before"}, "rollback_failed", ["act"]),
        (
            {"ship": "before", "charge:compensate": "after"},
            "rollback_failed",
            ["act", *["revert_blindly"] * 2],
        ),
        ({"ship:confirm": "before"}, "needs_confirm", ["act", "act"]),
    ],
)
def test_a_test_can_fail_any_step(fail, state, calls):
    flow = Workflow("order")
    flow.step(write_a, params=files(x="1"), compensate="undo")
    flow.step(act, name="charge", compensate=revert_blindly)
    flow.step(act, name="ship", confirm=revert)

    run = run_workflow(flow, fail=fail)

    assert (run.state, [call.removeprefix("parts.") for call in run.calls[1:]]) == (state, calls or [])
    assert bool(run.files) == (state != "rolled_back")


def test_failing_a_step_spares_its_namesake_in_a_follow_up():
    later, flow = Workflow("later"), Workflow("order")
    later.step(act, name="x")
    flow.step(act, name="later_x", optional=True)
    flow.step(act, name="x", optional=True)
    flow.step(later, follow_up=True)

    run = run_workflow(flow, fail={"x": "before", "later_x": "before"})

    assert (run.state, run.calls, run.steps["later"].state) == ("finished", ["parts.act"], "committed")


def test_on_end_can_be_made_to_fail():
    def tell(params: dict): ...

    flow = Workflow("order", on_end=tell)
    flow.step(act)

    assert run_workflow(flow, fail={"on_end": "before"}).steps["on_end"].state == "failed"


def test_what_to_fail_is_checked():
    with pytest.raises(UsageError, match="Did you mean 'act'"):
        run_workflow(child(), fail={"atc": "before"})
    with pytest.raises(UsageError, match='"before", "after" or "cut_off"'):
        run_workflow(child(), fail={"act": "during"})


JOB = """
    def copy(path: Path, context: TaskContext):
        (path / "copy").write_text((path / "raw/a").read_text() + context.labels.get("by", ""))

    def no(params: dict) -> dict:
        return {"ok": False}

    @task(controls=TaskControls(retry=RetryPolicy(count=0)))
    def tell(params: dict):
        assert Path(__file__).with_name("mended").exists()

    flow = Workflow("job", params=dict, watch="raw")
    flow.step(copy)
    flow.step(no, when=flow.params.never)
    flow.step(tell, follow_up=True)
"""


def test_a_watch_on_the_embedded_back_end_and_a_sweep_that_retries(perago):
    def runs():
        return perago("status", "--json").json

    def needs():
        return [case["need"] for case in perago("status", "--attention", "--json").json]

    write(JOB)
    Path("a").write_text("1")
    perago("put", "a", "local/main", "--prefix", "raw")
    assert "Say where with --on" in perago("register", "job.py").stderr
    assert "skip" in perago("plan", "job.py", "--params", '{"never": false}').stdout
    assert "the watch of job" in perago("register", "job.py", "--on", "local/main").stdout
    perago.spawn("start", "job.py", "--embedded")
    eventually(lambda: needs() == ["follow_up_failed"], 60)
    (first,) = runs()

    Path("mended").touch()
    assert perago("sweep", "local", "--retry", "--json").json["retried"] == [first["id"]]
    perago("put", "a", "local/main", "--prefix", "raw2")
    Path("a").write_text("2")
    perago("put", "a", "local/main", "--prefix", "raw")

    eventually(lambda: [run["state"] for run in runs()] == ["finished"] * 2 and not needs(), 60)
    Path("out").mkdir(), Path("out/stale").touch()
    assert perago("run", "job.py", "--label", "by=me", "--to", "out", "--delete").returncode == 0
    assert (Path("out/copy").read_text(), Path("out/stale").exists()) == ("2me", False)
    assert "holds" in perago("run", "job.py", "--to", ".", "--delete").stderr
    assert "Nothing watches" not in perago("doctor", "job.py").stdout
    write(JOB.replace(', watch="raw"', ""))
    assert "job has no watch in the code, but one is left" in perago("doctor", "job.py").stdout
    assert "would remove the watch of" in perago("register", "job.py", "--dry-run").stderr
    assert "removed the watch of" in perago("register", "job.py", "--on", "local/main").stderr
    assert "the code has none. Leave them out" in perago("register", "job.py", "--on", "local/main").stderr
    assert perago("status", "--attention", "--still-for", "0s", "--json").json == []
    write(JOB)
    assert "Nothing watches for job" in perago("doctor", "job.py").stdout


def test_a_key_with_another_commit_or_a_bool_for_a_number_is_a_conflict(perago):
    def submit(ref, n):
        return perago("submit", "job.py", "--on", "local/main", "--key", "k", "--ref", ref, "--params", n)

    write(JOB.replace(', watch="raw"', ""))
    old, new = (perago("put", "job.py", "local/main", "--prefix", to, "--json").json["ref"] for to in "ab")
    perago("register", "job.py")

    assert submit(new, '{"n": 1}').stdout == submit(new, '{"n": 1}').stdout != ""
    assert f"already, with the commit {new[:8]}" in submit(old, '{"n": 1}').stderr
    assert submit("main", '{"n": 1}').returncode == 0
    assert "already, with other params" in submit(new, '{"n": true}').stderr
