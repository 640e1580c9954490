import json
from pathlib import Path

import pytest
from pydantic import BaseModel, Field

from perago_runtime import (
    ExecutionLimits,
    PublishBudget,
    RetryPolicy,
    TaskControls,
    TimeoutPolicy,
    WorkspaceSpec,
    build_taskdef,
    task,
)
from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.authoring.declaring.taskdef import definition_warnings


class Page(BaseModel):
    """A docstring, which is for programmers."""

    title: str = Field(default="${title}", description="[bold]Shown[/bold]")
    meta: dict[str, str] = {"title": "kept"}


class Book(BaseModel):
    cover: Page = Field(alias="coverPage", description="The front")


class Tree(BaseModel):
    page: Page
    children: list["Tree"] = []


def declared(**options):
    def bind(path: Path, params: Book) -> Book: ...

    return task(**{"name": "books.bind", **options})(bind)


def schema(fn, side, key):
    return build_taskdef(fn)[f"{side}Schema"]["data"]["properties"][key]


def test_taskdef_carries_every_control():
    controls = TaskControls(
        retry=RetryPolicy(count=1, logic="LINEAR_BACKOFF", delay_seconds=2, max_delay_seconds=3, jitter_ms=4),
        timeout=TimeoutPolicy(policy="RETRY", seconds=6, response_seconds=5, poll_seconds=7, total_seconds=8),
        limits=ExecutionLimits(
            concurrent_exec_limit=9, rate_limit_per_frequency=10, rate_limit_frequency_in_seconds=11
        ),
    )

    taskdef = build_taskdef(declared(owner_email="a@example.com", description="${x}", controls=controls))

    for side in ("input", "output"):
        envelope = taskdef.pop(f"{side}Schema")
        assert (envelope["name"], envelope["version"], envelope["type"]) == (f"books.bind.{side}", 1, "JSON")
    assert taskdef == {
        "name": "books.bind",
        "ownerEmail": "a@example.com",
        "description": "${x}",
        "retryCount": 1,
        "retryLogic": "LINEAR_BACKOFF",
        "retryDelaySeconds": 2,
        "maxRetryDelaySeconds": 3,
        "backoffJitterMs": 4,
        "totalTimeoutSeconds": 8,
        "timeoutPolicy": "RETRY",
        "timeoutSeconds": 6,
        "responseTimeoutSeconds": 5,
        "pollTimeoutSeconds": 7,
        "concurrentExecLimit": 9,
        "rateLimitFrequencyInSeconds": 11,
        "rateLimitPerFrequency": 10,
        "inputKeys": ["workspace", "params"],
        "outputKeys": ["workspace", "result"],
    }


def test_plain_task_leaves_out_what_it_does_not_have():
    def ping(params: Page) -> None: ...

    taskdef = build_taskdef(ping)

    assert (taskdef["inputKeys"], taskdef["outputKeys"]) == (["params"], ["result"])
    assert not {"ownerEmail", "description", "concurrentExecLimit"} & set(taskdef)


@pytest.mark.parametrize("strict", [False, True])
def test_schema_is_inlined_without_titles_and_keeps_the_authors_text(strict):
    assert schema(declared(strict_params=strict), "input", "params") == {
        "type": "object",
        "required": ["coverPage"],
        "additionalProperties": not strict,
        "properties": {
            "coverPage": {
                "type": "object",
                "description": "The front",
                "additionalProperties": not strict,
                "properties": {
                    "title": {"type": "string", "default": "${title}", "description": "[bold]Shown[/bold]"},
                    "meta": {
                        "type": "object",
                        "additionalProperties": {"type": "string"},
                        "default": {"title": "kept"},
                    },
                },
            }
        },
    }


def test_recursive_model_keeps_a_reference_that_resolves():
    def walk(params: Tree): ...

    data = build_taskdef(walk)["inputSchema"]["data"]

    assert list(data["$defs"]) == ["Tree"]
    for tree in (data["properties"]["params"], data["$defs"]["Tree"]):
        assert tree["properties"]["children"]["items"] == {"$ref": "#/$defs/Tree"}
        assert "title" in tree["properties"]["page"]["properties"]


def test_optional_result_is_described_as_it_travels():
    def find(params: Page) -> Book | None: ...

    assert schema(find, "output", "result")["anyOf"][1] == {"type": "object", "additionalProperties": False}


@pytest.mark.parametrize(("read_only", "also"), [(False, ["ref"]), (True, [])])
def test_only_a_writing_task_needs_a_ref(read_only, also):
    workspace = schema(declared(workspace=WorkspaceSpec(read_only=read_only)), "input", "workspace")

    assert workspace["required"] == ["repository", "branch", *also]
    assert {"refType", "ref_type"} < set(workspace["properties"])


@pytest.mark.parametrize("name", ["売上 v1.2", "${workflow.input}", "[red]x"])
def test_name_stays_text(name):
    assert json.loads(json.dumps(build_taskdef(declared(name=name))))["name"] == name


def warned(budget=None, workspace=None, **timeout):
    controls = TaskControls(timeout=TimeoutPolicy(**timeout), publish_budget=budget)
    return definition_warnings(definition_of(declared(controls=controls, workspace=workspace)))


def test_short_timeouts_are_fine_without_an_explicit_budget():
    assert warned(seconds=2, total_seconds=2) == []


def test_response_timeout_below_the_derived_budget_warns_with_both_numbers():
    controls = TaskControls(timeout=TimeoutPolicy(response_seconds=204), publish_budget=PublishBudget())

    with pytest.warns(UserWarning, match="is 204, below the 205 s.*response_seconds to 205"):
        assert build_taskdef(declared(controls=controls))["responseTimeoutSeconds"] == 204
    assert warned(PublishBudget(), response_seconds=205) == []


@pytest.mark.parametrize("limit", ["seconds", "total_seconds"])
@pytest.mark.parametrize(
    ("fields", "warns"),
    [
        ({}, False),
        ({"lakefs_merge_timeout_seconds": 29}, False),
        ({"lakefs_merge_timeout_seconds": 25, "conductor_completion_timeout_seconds": 5}, True),
        ({"observed_merge_p99_seconds": 20, "safety_margin_seconds": 11}, True),
    ],
)
def test_hard_timeout_is_measured_against_what_the_author_fixed(limit, fields, warns):
    messages = warned(PublishBudget(**fields), **{limit: 30})

    assert any(f"({limit}=30) leaves no time to publish" in message for message in messages) == warns


def test_budget_on_a_reader_and_unannotated_params_draw_warnings():
    def loose(path: Path, params): ...
    def bare(path: Path): ...

    assert "never publishes" in warned(PublishBudget(), WorkspaceSpec(read_only=True))[0]
    assert "no annotation" in definition_warnings(definition_of(loose))[0]
    assert definition_warnings(definition_of(bare)) == []
