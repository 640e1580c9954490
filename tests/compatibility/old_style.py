"""A task in the only shape that `perago` 0.6.1 accepts. With that in its import, it runs there."""

from datetime import date
from enum import StrEnum
from pathlib import Path

from pydantic import BaseModel, Field

from perago_runtime import (
    ExecutionLimits,
    MetricRecorder,
    MetricSpec,
    PublishBudget,
    RetryPolicy,
    TaskControls,
    TaskFailed,
    TimeoutPolicy,
    WorkspaceSpec,
    forbid_glob,
    require_dir,
    require_file,
    require_glob,
    task,
)


class Unit(StrEnum):
    celsius = "celsius"
    kelvin = "kelvin"


class Window(BaseModel):
    """The days to look at."""

    first: date
    days: int = Field(default=7, ge=1, description="How many.")


class Params(BaseModel):
    window: Window
    unit: Unit = Unit.celsius
    title: str | None = None


class Output(BaseModel):
    readings: int
    by_station: dict[str, float]


@task(
    name="weather.average",
    owner_email="data@example.com",
    description="Average each station's readings.",
    workspace=WorkspaceSpec(
        prefix="/weather",
        pre=[require_dir("raw"), require_glob("raw/*.txt", max_count=100)],
        post=[require_file("averages.txt"), forbid_glob("**/*.tmp")],
    ),
    metrics=MetricSpec(worker_capacity=False),
    controls=TaskControls(
        retry=RetryPolicy(count=2, logic="EXPONENTIAL_BACKOFF", delay_seconds=5, jitter_ms=100),
        timeout=TimeoutPolicy(response_seconds=300),
        limits=ExecutionLimits(concurrent_exec_limit=4),
        publish_budget=PublishBudget(
            observed_merge_p99_seconds=10,
            safety_margin_seconds=5,
            lakefs_merge_timeout_seconds=30,
            conductor_completion_timeout_seconds=10,
            worker_shutdown_grace_seconds=60,
            heartbeat_interval_seconds=10,
        ),
    ),
)
def average(workspace: Path, params: Params, metrics: MetricRecorder) -> Output:
    with metrics.timer("read", labels={"unit": params.unit.value}):
        stations = {f.stem: list(map(float, f.read_text().split())) for f in workspace.glob("raw/*.txt")}
    if not all(stations.values()):
        raise TaskFailed(f"A station has no readings yet in run {metrics.context.workflow_instance_id}.")
    averages = {name: sum(values) / len(values) for name, values in stations.items()}
    (workspace / "averages.txt").write_text("".join(f"{name} {mean}\n" for name, mean in averages.items()))
    return Output(readings=sum(map(len, stations.values())), by_station=averages)
