from pathlib import Path

import pytest
from pydantic import ValidationError

from perago_runtime import (
    ExecutionLimits,
    MetricSpec,
    PublishBudget,
    RetryPolicy,
    TaskControls,
    TaskDefinitionError,
    TimeoutPolicy,
    WorkspaceSpec,
)


@pytest.mark.parametrize(
    ("given", "prefix", "key_prefix"),
    [
        ("/", "/", ""),
        ("", "/", ""),
        ("/sales/", "sales", "sales/"),
        ("a/b c", "a/b c", "a/b c/"),
        (Path("a/b"), "a/b", "a/b/"),
    ],
)
def test_slashes_around_a_prefix_are_dropped(given, prefix, key_prefix):
    spec = WorkspaceSpec(prefix=given)

    assert (spec.prefix, spec.key_prefix) == (prefix, key_prefix)


@pytest.mark.parametrize(
    "prefix", ["..", "a/../b", "./a", "a//b", "a\\b", "a\0", "_lakefs_actions", "/_lakefs_actions/x", 3]
)
def test_prefix_that_is_no_ordinary_folder_is_refused(prefix):
    with pytest.raises(TaskDefinitionError, match="prefix"):
        WorkspaceSpec(prefix=prefix)


@pytest.mark.parametrize(
    ("kind", "fields", "complaint"),
    [
        (WorkspaceSpec, {"include": "*.csv"}, "include"),
        (WorkspaceSpec, {"exclude": ["../x"]}, "the exclude glob"),
        (WorkspaceSpec, {"pre": ["a.csv"]}, "callable"),
        (WorkspaceSpec, {"on_retry": "again"}, "'supersede' or 'reuse'"),
        (MetricSpec, {"attempt": False}, "Did you mean 'attempts'"),
        (RetryPolicy, {"count": -1}, "count=-1"),
        (RetryPolicy, {"delay_seconds": 2**31}, "2147483647"),
        (RetryPolicy, {"delay_seconds": 0.5}, "integer"),
        (TimeoutPolicy, {"response_seconds": 0}, "response_seconds=0"),
        (TimeoutPolicy, {"seconds": -1}, "equal to 0.$"),
        (TimeoutPolicy, {"seconds": 10, "response_seconds": 11}, "above seconds=10"),
        (TimeoutPolicy, {"seconds": 10, "total_seconds": 9}, "above total_seconds=9"),
        (ExecutionLimits, {"rate_limit_per_frequency": 5}, "needs both"),
        (ExecutionLimits, {"rate_limit_frequency_in_seconds": 5}, "needs both"),
        (PublishBudget, {"observed_merge_p99_seconds": 50, "safety_margin_seconds": 20}, "at least 70"),
        (PublishBudget, {"heartbeat_interval_seconds": 0}, "greater than 0"),
        (PublishBudget, {"lakefs_merge_timeout_seconds": float("inf")}, "finite"),
        (TaskControls, {"retry": {"cuont": 1}}, "Did you mean 'count'"),
    ],
)
def test_option_that_cannot_work_is_refused(kind, fields, complaint):
    with pytest.raises(TaskDefinitionError, match=complaint):
        kind(**fields)


@pytest.mark.parametrize(("seconds", "response"), [(0, 600), (30, 30), (3600, 600)])
def test_default_response_timeout_fits_inside_the_attempt_timeout(seconds, response):
    assert TimeoutPolicy(seconds=seconds).response_seconds == response


def test_budget_takes_fractions_and_remembers_what_was_set():
    budget = PublishBudget(lakefs_merge_timeout_seconds=0.5)

    assert budget.response_timeout_seconds == 0.5 + 15 + 120 + 10
    assert budget.model_fields_set == {"lakefs_merge_timeout_seconds"}


def test_spec_cannot_change_after_it_is_made():
    globs = ["*.csv"]
    spec = WorkspaceSpec(include=globs)
    globs.append("*.json")

    assert spec.include == ("*.csv",)
    with pytest.raises(ValidationError):
        spec.read_only = True


def test_the_controls_give_the_response_timeout_whatever_the_budget():
    controls = TaskControls(timeout=TimeoutPolicy(response_seconds=30), publish_budget=PublishBudget())

    assert (TaskControls().response_timeout_seconds, controls.response_timeout_seconds) == (600, 30)
