"""What is refused before anything runs, and in what words."""

import datetime as dt
from decimal import Decimal
from pathlib import Path
from typing import Literal

import pytest
from pydantic import BaseModel, Field, SecretStr

from perago_runtime import (
    PublishBudget,
    RetryPolicy,
    TaskControls,
    TaskDefinitionError,
    TimeoutPolicy,
    Workflow,
    task,
)
from perago_runtime.errors import PeragoError
from perago_runtime.workflows.compiler.assembly import compile_workflow
from perago_runtime.workflows.compiler.doubts import workflow_warnings
from perago_runtime.workflows.manifest import read_manifest
from tests.workflows.parts import Note, act, look, revert, write_a, write_b


class Line(BaseModel):
    sku: str
    count: int


class Tree(BaseModel):
    children: list["Tree"] = []


class Given(BaseModel):
    text: str
    count: int
    ratio: float
    price: Decimal
    day: dt.date
    maybe: int | None
    colour: Literal["red", "green"]
    lines: list[Line]
    by_name: dict[str, int]
    tree: Tree
    order_id: int = Field(alias="orderId")


def give(params: Note) -> Given: ...


def whole(path: Path) -> None: ...


def taker(annotation, default=...):
    model = type("Wanted", (BaseModel,), {"__annotations__": {"value": annotation}, "value": Field(default)})

    def take(params: model) -> None: ...

    return take


def passing(pick, annotation, default=...):
    flow = Workflow("w")
    given = flow.step(give)
    flow.step(taker(annotation, default), params={"value": pick(given.result)})
    return compile_workflow(flow).definition["tasks"][-1]["inputParameters"]["params"]["value"]


def refusal(build):
    with pytest.raises(TaskDefinitionError) as refused:
        flow = Workflow("w", params=Note)
        build(flow)
        compile_workflow(flow)
    return refused.value.reason


@pytest.mark.parametrize(
    ("pick", "annotation", "template"),
    [
        (lambda r: r.count, float, "${give.output.result.count}"),
        (lambda r: r.price, Decimal, "${give.output.result.price}"),
        (lambda r: r.price, float, "${give.output.result.price}"),
        (lambda r: r.maybe, int | None, "${give.output.result.maybe}"),
        (lambda r: r.colour, str, "${give.output.result.colour}"),
        (lambda r: r.lines[0].sku, str, "${give.output.result.lines[0].sku}"),
        (lambda r: r.by_name["a b"], int, "${give.output.result.by_name['a b']}"),
        (lambda r: r.order_id, int, "${give.output.result.orderId}"),
        (lambda r: r.tree, Tree, "${give.output.result.tree}"),
        (lambda r: r, dict, "${give.output.result}"),
        (
            lambda r: [{"sku": r.text, "count": 1}],
            list[Line],
            [{"sku": "${give.output.result.text}", "count": 1}],
        ),
        (lambda r: dt.date(2025, 1, 2), dt.date, "2025-01-02"),
        (lambda r: Line(sku="${x}", count=1), Line, {"sku": "$${x}", "count": 1}),
        (lambda r: [], list[int], []),
    ],
)
def test_a_value_that_fits_becomes_an_expression_or_stays_as_it_is(pick, annotation, template):
    assert passing(pick, annotation) == template


def test_none_may_stand_for_a_default():
    assert passing(lambda r: r.maybe, int, default=3)


@pytest.mark.parametrize(
    ("pick", "annotation", "words"),
    [
        (
            lambda r: r.cuont,
            int,
            "give.result.cuont does not exist: Given has no 'cuont'. Did you mean 'count'?",
        ),
        (lambda r: r.lines[0].zzz, str, "Line has no 'zzz'. It has: sku, count."),
        (lambda r: r.text.upper, str, "str has no 'upper'"),
        (lambda r: r.text, int, "params.value takes int, and would get str"),
        (lambda r: r.ratio, int, "takes int, and would get float"),
        (lambda r: r.maybe, int, "takes int, and would get int | None"),
        (lambda r: r.colour, Literal["red"], "takes 'red', and would get 'red' | 'green'"),
        (lambda r: r.day, dt.time, "takes time, and would get date"),
        (lambda r: r.lines, list[str], "params.value[0] takes str, and would get Line"),
        (lambda r: r.by_name, dict[str, str], "takes str, and would get int"),
        (lambda r: r.tree, Line, "params.value.sku is required, and is not given"),
        (
            lambda r: {"sku": r.text, "count": 1, "cont": 2},
            Line,
            "has no field 'cont'. Did you mean 'count'?",
        ),
        (lambda r: r.by_name["it's"], int, "cannot look up the key"),
        (lambda r: "tomorrow", dt.date, "params.value: Input should be a valid date"),
        (lambda r: float("nan"), float, "NaN"),
        (lambda r: SecretStr("hunter2"), str, "hold a secret"),
        (lambda r: {r.text}, set[str], "References may stand only in dicts and lists"),
    ],
)
def test_a_value_that_does_not_fit_is_refused_with_the_steps_name(pick, annotation, words):
    with pytest.raises(TaskDefinitionError) as refused:
        passing(pick, annotation)

    assert refused.value.reason.startswith("Workflow 'w', step 'take': ")
    assert words in refused.value.reason
    assert "hunter2" not in refused.value.reason


def child_of(*steps, **options):
    child = Workflow("child", **options)
    for step in steps:
        child.step(step)
    return child


@task(strict_params=True)
def picky(params: Line) -> None: ...


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda f: None, "it has no steps"),
        (lambda f: (f.step(act, name="a", after="b"), f.step(act, name="b")), "in a cycle: a -> b -> a"),
        (lambda f: f.step(act, after=["act"]), "in a cycle: act -> act"),
        (lambda f: (f.step(act), f.step(revert, after="atc")), "no such step. Did you mean 'act'?"),
        (lambda f: (f.step(act), f.step(act)), "a step of that name already"),
        (lambda f: f.step(act, name="a.b"), "give it a name of letters"),
        (lambda f: f.step(act, after=[act]), "after= takes what step() returned"),
        (lambda f: f.step(act, params=Workflow("other").params), "not part of this workflow"),
        (lambda f: f.step(act, params={"text": f.params.txet}), "params.txet does not exist"),
        (
            lambda f: f.step(act, params={"text": f"a {f.params.text}"}),
            "has no value until the workflow runs",
        ),
        (lambda f: f.step(act if f.params.text == "a" else look), "has no value until the workflow runs"),
        (lambda f: f.step(act, params="text"), "params takes Note, and would get 'text'"),
        (lambda f: f.step(revert, params={"text": f.step(act)}), "the step 'act' itself. Add `.result`"),
        (lambda f: f.step(picky), "params.sku is required"),
        (lambda f: f.step(look, params={"a": 1}), "it takes no params"),
        (lambda f: f.step(picky, params=f.step(give).result), "params has no field 'text'"),
        (
            lambda f: f.step(taker(str), params={"value": f.step(act, optional=True).result.text}),
            "takes str, and would get str | None",
        ),
        (
            lambda f: f.step(act, compensate=picky),
            "compensate=test_compiler.picky is given this step's result",
        ),
        (lambda f: f.step(act, confirm=picky), "confirm=test_compiler.picky is given this step's result"),
        (lambda f: f.step(act, compensate="undo"), "has nothing to undo"),
        (lambda f: f.step(write_a, compensate="revert"), 'takes a task\'s function or "undo"'),
        (lambda f: (f.step(write_a), f.step(whole, after=[])), "'write_a' and 'whole' may run in parallel"),
        (
            lambda f: (f.step(write_a, name="x"), f.step(act, after=[]), f.step(write_a, name="y")),
            "'x' and 'y' may run in parallel",
        ),
        (lambda f: (f.step(write_a), f.step(child_of(write_a), after=[])), "'write_a' and 'child.write_a'"),
        (
            lambda f: (f.step(act), f.step(write_a, follow_up=True), f.step(whole, follow_up=True)),
            "'write_a' and 'whole' may run in parallel",
        ),
        (
            lambda f: f.step(revert, params=f.step(act, follow_up=True).result),
            "depends on the follow-up 'act'",
        ),
        (lambda f: f.step(act, follow_up=True, compensate=revert), "a follow-up cannot have compensate="),
        (lambda f: f.step(f), "w would contain itself"),
        (lambda f: f.step(child_of(act), pivot=True), "a workflow cannot have pivot="),
        (lambda f: f.step(child_of(act, params=Line)), "step 'child': params.sku is required"),
        (lambda f: f.step(act, controls=TaskControls(publish_budget=PublishBudget())), "set it in @task"),
        (lambda f: f.sleep("soon"), "duration='soon' is not a duration"),
        (lambda f: f.wait_for_signal("go", timeout=0), "timeout=0 is not a duration above zero"),
        (lambda f: Workflow("a b"), "cannot name a workflow"),
        (lambda f: Workflow("a.rollback"), "a workflow's own parts"),
        (lambda f: Workflow("a", rollback_policy="best"), "rollback_policy='best'"),
        (lambda f: Workflow("a", max_parallel=0), "max_parallel=0"),
        (lambda f: Workflow("a", params=int), "is not a JSON object"),
        (lambda f: Workflow("a", schedule="0 0 3 * * *"), "it needs five fields"),
        (lambda f: Workflow("a", schedule="0 24 * * *"), "'24' is not a"),
        (lambda f: Workflow("a", schedule="*/0 3 * * *"), "'*/0' is not a minute"),
        (lambda f: Workflow("a", schedule="0 3 1 * MON"), "so set just one"),
    ],
)
def test_a_mistake_is_named(build, words):
    assert words in refusal(build)


def test_a_steps_controls_replace_only_the_parts_that_they_give():
    flow = Workflow("w", timeout=dt.timedelta(minutes=1.5))
    flow.step(act, controls=TaskControls(timeout=TimeoutPolicy(seconds=7)))
    flow.step(act, name="optional", controls=TaskControls(retry=RetryPolicy(count=9)), optional=True)

    definition = compile_workflow(flow).definition

    first, second = (node["taskDefinition"] for node in definition["tasks"])
    assert (first["retryCount"], first["timeoutSeconds"], first["timeoutPolicy"]) == (1, 7, "TIME_OUT_WF")
    assert (second["retryCount"], second["timeoutPolicy"], definition["timeoutSeconds"]) == (9, "RETRY", 90)


def test_awkward_step_names_get_distinct_references_that_conductor_can_use():
    flow = Workflow("w")
    for name in ("workflow", "a b", "a__b", "a-b", "perago_plan", "名前", "数", "1"):
        flow.step(act, name=name)

    references = [node["taskReferenceName"] for node in compile_workflow(flow).definition["tasks"]]

    assert references == [
        "step_workflow",
        "a_b",
        "a_b_2",
        "a_b_3",
        "step_perago_plan",
        "step",
        "step_2",
        "step_1",
    ]


def test_a_rollbacks_version_changes_with_its_content_alone():
    def version(compensate, last):
        flow = Workflow("w")
        flow.step(write_a, compensate=compensate)
        flow.step(last)
        return compile_workflow(flow).definition["failureWorkflowVersion"]

    assert version("undo", act) == version("undo", revert) != version(write_b, act)


def test_what_a_child_cannot_have_its_way_in_draws_a_warning():
    flow = Workflow("w", atomic=True)
    flow.step(child_of(act, timeout="1h", rollback_policy="circuit_breaker"))

    nothing, timeout, policy = workflow_warnings(flow)

    assert "nothing to publish" in nothing and "does not apply" in timeout and "circuit_breaker" in policy


def test_a_step_that_could_take_the_runs_params_and_is_given_none_draws_a_warning():
    flow = Workflow("w", params=Tree)

    def prune(params: Tree): ...

    flow.step(prune)
    flow.step(prune, name="on_purpose", params={})

    (warning,) = workflow_warnings(flow)
    assert "'prune' gets its default params" in warning


def test_a_manifest_from_a_newer_release_is_refused():
    with pytest.raises(PeragoError, match="format 2, and this release reads format 1"):
        read_manifest({"name": "w", "metadata": {"perago": {"format": 2}}})


def test_only_a_join_that_waits_for_a_signal_or_a_timer_backs_off():
    flow = Workflow("w")
    first = [flow.step(act), flow.step(revert, after=[])]
    flow.step(act, name="beside", after=first)
    flow.wait_for_signal("go", after=first)

    joins = [node for node in compile_workflow(flow).definition["tasks"] if node["type"] == "JOIN"]

    assert [join.get("joinMode") for join in joins] == ["SYNC", None]
