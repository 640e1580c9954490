"""Retries, timeouts, limits and the publish budget. What Conductor would refuse is refused here."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from perago_runtime.authoring.declaring.options import Options

_JAVA_INT_MAX = 2**31 - 1
_DEFAULT_RESPONSE_SECONDS = 600

_Count = Annotated[int, Field(ge=0, le=_JAVA_INT_MAX)]


class RetryPolicy(Options):
    """How often, and how soon, Conductor retries a failed attempt. A maximum delay of 0 means none."""

    count: _Count = 3
    logic: Literal["FIXED", "EXPONENTIAL_BACKOFF", "LINEAR_BACKOFF"] = "FIXED"
    delay_seconds: _Count = 60
    max_delay_seconds: _Count = 0
    jitter_ms: _Count = 0


class TimeoutPolicy(Options):
    """Conductor's clocks for a task. 0 switches one off, except for `response_seconds`.

    Attributes:
        policy: What Conductor does when an attempt runs out of time.
        seconds: The limit on one attempt.
        response_seconds: The lease, which the worker renews. 600, or `seconds` if that is lower.
        poll_seconds: How long an attempt may wait for a worker.
        total_seconds: The limit on all attempts together.
    """

    policy: Literal["TIME_OUT_WF", "RETRY", "ALERT_ONLY"] = "TIME_OUT_WF"
    seconds: _Count = 0
    response_seconds: int = Field(
        default_factory=lambda given: min(
            given.get("seconds") or _DEFAULT_RESPONSE_SECONDS, _DEFAULT_RESPONSE_SECONDS
        ),
        ge=1,
        le=_JAVA_INT_MAX,
    )
    poll_seconds: _Count = 0
    total_seconds: _Count = 0

    @model_validator(mode="after")
    def _clocks_nest(self) -> Self:
        if 0 < self.seconds < self.response_seconds:
            raise ValueError(
                f"response_seconds={self.response_seconds} is above seconds={self.seconds}, which Conductor "
                "refuses. Lower response_seconds or leave it out."
            )
        if 0 < self.total_seconds < self.seconds:
            raise ValueError(
                f"seconds={self.seconds} is above total_seconds={self.total_seconds}, which Conductor "
                "refuses. One attempt must fit in the time for all of them."
            )
        return self


class ExecutionLimits(Options):
    """How many attempts Conductor hands out at once, and how many in a window of time."""

    concurrent_exec_limit: _Count | None = None
    rate_limit_frequency_in_seconds: _Count | None = None
    rate_limit_per_frequency: _Count | None = None

    @model_validator(mode="after")
    def _rate_limit_is_whole(self) -> Self:
        if (self.rate_limit_per_frequency is None) != (self.rate_limit_frequency_in_seconds is None):
            raise ValueError(
                "a rate limit needs both rate_limit_per_frequency and rate_limit_frequency_in_seconds."
            )
        return self


class PublishBudget(Options):
    """The time kept back for publishing. Fields left unset shrink to fit the task's own timeouts.

    Attributes:
        observed_merge_p99_seconds: How long a slow merge takes on your lakeFS.
        safety_margin_seconds: What to allow on top of that.
        lakefs_merge_timeout_seconds: How long to wait for a merge. It must cover the two above.
        conductor_completion_timeout_seconds: The reserve for reporting to Conductor after the merge.
        worker_shutdown_grace_seconds: How long a worker that was told to stop lets the attempt go on.
        heartbeat_interval_seconds: How often the lease is renewed.
    """

    observed_merge_p99_seconds: float = Field(default=0, ge=0)
    safety_margin_seconds: float = Field(default=0, ge=0)
    lakefs_merge_timeout_seconds: float = Field(default=60, gt=0)
    conductor_completion_timeout_seconds: float = Field(default=15, gt=0)
    worker_shutdown_grace_seconds: float = Field(default=120, gt=0)
    heartbeat_interval_seconds: float = Field(default=10, gt=0)

    @property
    def response_timeout_seconds(self) -> float:
        """The derived budget: the shortest response timeout that holds all four waits."""
        return (
            self.lakefs_merge_timeout_seconds
            + self.conductor_completion_timeout_seconds
            + self.worker_shutdown_grace_seconds
            + self.heartbeat_interval_seconds
        )

    @model_validator(mode="after")
    def _merge_timeout_covers_a_slow_merge(self) -> Self:
        # Rounded, so that 0.3 covers 0.1 + 0.2.
        needed = round(self.observed_merge_p99_seconds + self.safety_margin_seconds, 9)
        if self.lakefs_merge_timeout_seconds < needed:
            raise ValueError(
                f"lakefs_merge_timeout_seconds={self.lakefs_merge_timeout_seconds:g} does not cover "
                f"observed_merge_p99_seconds + safety_margin_seconds. Raise it to at least {needed:g}."
            )
        return self


def least_reserve(budget: PublishBudget, floor: float = 0.0) -> tuple[float, float]:
    """The merge timeout and the completion timeout, shrunk as far as they may be. Those that are set stay."""
    given, usual = budget.model_fields_set, budget.observed_merge_p99_seconds + budget.safety_margin_seconds
    merge, completion = budget.lakefs_merge_timeout_seconds, budget.conductor_completion_timeout_seconds
    return (
        merge if "lakefs_merge_timeout_seconds" in given else max(usual, floor),
        completion if "conductor_completion_timeout_seconds" in given else floor,
    )


class TaskControls(Options):
    """Everything about when and how long a task runs."""

    retry: RetryPolicy = Field(default_factory=RetryPolicy)
    timeout: TimeoutPolicy = Field(default_factory=TimeoutPolicy)
    limits: ExecutionLimits = Field(default_factory=ExecutionLimits)
    publish_budget: PublishBudget | None = None

    @property
    def response_timeout_seconds(self) -> int:
        """The same as `timeout.response_seconds`. A publish budget does not change it."""
        return self.timeout.response_seconds
