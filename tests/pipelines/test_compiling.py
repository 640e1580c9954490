"""What the compiler makes of steps that own and read files."""

from pathlib import Path
from typing import Annotated

import pytest
from pydantic import BaseModel

from perago_runtime import Input, TaskDefinitionError, Workflow, WorkspaceSpec, task
from perago_runtime.workflows.compiler.assembly import compile_workflow
from perago_runtime.workflows.compiler.doubts import workflow_warnings
from perago_runtime.workflows.compiler.graph import layers
from perago_runtime.workflows.diagram import mermaid
from tests.pipelines.sales import Count, Day, pipeline, tasks

clean, report = tasks([])


def owner(name, prefix, **spec):
    def function(path: Path, params: dict): ...

    function.__name__ = name
    return task(name=name, workspace=WorkspaceSpec(prefix=prefix, **spec))(function)


def names(flow):
    return [[step.name for step in layer] for layer in layers(flow)]


def test_a_step_waits_for_an_earlier_one_that_writes_what_it_reads():
    flow = Workflow("order")
    flow.step(owner("fetch", "raw/2026-03-01"))
    flow.map(clean, over="raw/{day}/", after=[])
    flow.step(report, after=[])
    flow.step(owner("apart", "other"), after=[])

    assert (names(flow), workflow_warnings(flow)) == ([["fetch", "apart"], ["clean"], ["report"]], [])


def test_reading_what_a_later_step_writes_draws_a_warning():
    flow = Workflow("backwards")
    flow.step(report)
    flow.map(clean, over="raw/{day}/")

    (warning,) = workflow_warnings(flow)

    assert "'report' reads what the later step 'clean' writes" in warning


def test_parallel_writers_are_judged_by_what_they_own():
    flow = Workflow("parallel", params=Day)
    for name in ("2026-03-01", "2026-03-02"):
        flow.step(clean, name=name, params={"day": name}, after=[])
    flow.step(clean, name="asked", params=flow.params, after=[])
    for kind in ("csv", "json"):
        flow.step(owner(kind, "out", include=[f"**/*.{kind}"]), after=[])

    assert len(names(flow)) == 1
    flow.step(clean, name="again", params={"day": flow.params.day}, after=[])
    with pytest.raises(TaskDefinitionError, match="'asked' and 'again' may run in parallel"):
        compile_workflow(flow)


def test_every_step_that_uses_anything_new_is_closed_to_the_first_releases_workers():
    compiled = compile_workflow(pipeline([]))

    nodes = [node for each in (compiled.definition, *compiled.companions) for node in each["tasks"]]

    assert {node["inputParameters"]["perago"]["format"] for node in nodes} == {2}


class Counts(BaseModel):
    counts: list[Count]


def add_up(params: Counts): ...


def no_params(path: Path, raw: Annotated[Path, Input("raw")]): ...


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda f: [f.map(clean, over="raw/{day}"), f.step(owner("all", "clean"))], "'clean' is derived"),
        (lambda f: f.map(owner("one", "out"), over="raw/{day}"), "parts_overlap: "),
        (
            lambda f: f.map(owner("one", "out", include=["{a}.jpg", "index"]), over="raw/{a}"),
            "parts_overlap: ",
        ),
        (lambda f: f.map(clean, over={"day": ["2026-03-01"] * 2}), "parts_overlap: "),
        (lambda f: f.map(clean, over={"day": ["soon"]}), "params.day"),
        (lambda f: f.map(clean, over={"day": ["2026-03-01"]}, params=[1]), "fields are laid over them"),
        (lambda f: f.map(clean, over="raw/{dya}"), "Did you mean 'day'"),
        (lambda f: f.map(clean, over="raw/{suffix}"), "day is required"),
        (lambda f: f.map(clean, over=["2026-03-01"]), 'over={"field": LIST}'),
        (lambda f: f.map(clean, over={"day": [], "suffix": []}), "with one field"),
        (lambda f: f.map(clean, over=[], exclude=["a"]), "cannot have exclude="),
        (lambda f: f.map(clean, over="raw/{day}", compensate=add_up), 'only "undo"'),
        (lambda f: f.map(clean, over="raw/{day}", on_error="ignore"), "on_error"),
        (lambda f: f.map(clean, over="raw/{day}", max_parallel=0), "max_parallel"),
        (lambda f: f.map(no_params, over="raw/{day}"), "takes no params"),
        (
            lambda f: f.map(add_up, over=f.step(clean, params={"day": "2026-03-01"}).result.files),
            "over takes list",
        ),
        (
            lambda f: f.step(
                add_up, params={"counts": f.map(clean, over="raw/{day}", on_error="skip").result.results}
            ),
            "Count | None",
        ),
        (
            lambda f: f.step(add_up, params={"counts": f.map(clean, over="raw/{day}").result.result}),
            "'results'",
        ),
    ],
)
def test_a_map_that_cannot_work_is_refused(build, words):
    with pytest.raises(TaskDefinitionError) as refusal:
        build(flow := Workflow("wrong"))
        compile_workflow(flow)

    assert words in refusal.value.describe()


def test_the_diagram_has_maps_and_the_folders_between_steps():
    assert mermaid(pipeline([], atomic=False)).splitlines()[1:] == [
        '    n1[["clean<br>sales.clean<br>for each raw/#123;day#125;/"]]',
        '    n2["report<br>sales.report"]',
        "    n1 --> n2",
        '    n3[("clean/#123;day#125;/")]',
        "    n1 ==> n3",
        '    n4[("report/")]',
        "    n2 ==> n4",
        '    n5[("raw/#123;day#125;")]',
        "    n5 ==> n1",
        "    n3 ==> n2",
    ]
