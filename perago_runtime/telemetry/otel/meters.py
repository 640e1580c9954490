"""From events and phases to metrics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from opentelemetry.metrics import Meter

from perago_runtime.authoring.declaring.specs import MetricSpec
from perago_runtime.errors import PeragoError, PublishFenceError, StaleAttempt
from perago_runtime.protocol.permission.budget import ShuttingDown
from perago_runtime.telemetry.otel.instruments import OUTCOMES, Instruments
from perago_runtime.telemetry.otel.user_metrics import UserMetrics

_ALARMING_CODES = ("fence_breached", "outcome_unknown", "budget_spent", "process_died")
_ENDS = ("finished", "failed", "rolled_back", "rollback_failed", "needs_confirm")
_OF_A_PART = ("ran", "kept", "removed", "failed")


class Meters:
    def __init__(self, meter: Meter) -> None:
        self._metrics = Instruments(meter)
        self._specs: Mapping[str, MetricSpec] = {}
        self.users = UserMetrics(meter)

    def declare(self, specs: Mapping[str, MetricSpec], slots: int) -> None:
        """Start at zero whatever alerts count: Prometheus misses the increase that creates a series."""
        metrics, self._specs = self._metrics, specs
        metrics.slots.set(slots)
        metrics.breaker_open.set(0)
        metrics.replacements.add(0)
        metrics.start_failures.add(0)
        for task, spec in specs.items():
            labels = {"task": task}
            metrics.poll_failures.add(0, labels)
            if task.startswith("perago."):  # A workflow's built-in tasks.
                self._declare_workflow({"workflow": task.removeprefix("perago.")})
            if spec.worker_capacity:
                metrics.busy.add(0, labels)
            if spec.attempts:
                metrics.supersessions.add(0, labels)
                metrics.heartbeat_failures.add(0, labels)
                for outcome in OUTCOMES:
                    metrics.attempts.add(0, {**labels, "outcome": outcome})
                for code in _ALARMING_CODES:
                    metrics.failures.add(0, {**labels, "code": metrics.bounded(code)})
                for fence in ("hard", "soft"):
                    metrics.publications.add(0, {**labels, "fence": fence})
                for fence in ("head", "attempt"):
                    metrics.refusals.add(0, {**labels, "fence": fence})

    def _declare_workflow(self, labels: dict[str, str]) -> None:
        for state in _ENDS:
            self._metrics.runs.add(0, {**labels, "state": state})
        for outcome in ("completed", "failed"):
            self._metrics.rollbacks.add(0, {**labels, "outcome": outcome})
        for outcome in _OF_A_PART:
            self._metrics.parts.add(0, {**labels, "outcome": outcome})

    def worker_event(self, name: str, fields: Mapping[str, Any]) -> None:
        match name:
            case "poll_failed":
                self._metrics.poll_failures.add(1, {"task": fields["task"]})
            case "breaker_opened" | "breaker_closed":
                self._metrics.breaker_open.set(int(name == "breaker_opened"))
            case "process_replaced":
                self._metrics.replacements.add(1)
            case "process_failed":
                self._metrics.start_failures.add(1)
            case "run_ended":
                labels = {"workflow": fields["workflow"]}
                self._metrics.runs.add(1, {**labels, "state": fields["state"]})
                self._metrics.run_seconds.record(fields["seconds"], labels)
            case "rollback_ended":
                self._metrics.rollbacks.add(1, dict(fields))
            case "attention":
                for need, count in fields.items():
                    self._metrics.attention.set(count, {"need": need})

    def attempt_event(self, task: str, name: str, fields: Mapping[str, Any]) -> None:
        spec, labels = self._spec(task), {"task": task}
        if spec.worker_capacity and name in ("started", "ended"):
            self._metrics.busy.add(1 if name == "started" else -1, labels)
        if spec.attempts:
            self._count_attempts(name, fields, labels)
        if spec.workspace_io:
            self._count_files(name, fields, labels)

    def phase(self, task: str, name: str, seconds: float) -> None:
        if self._spec(task).attempts and name != "attempt":
            self._metrics.phase_seconds.record(seconds, {"task": task, "phase": name})
            if name == "merge":
                self._metrics.merge_seconds.record(seconds, {"task": task})

    def failure(self, task: str, error: BaseException) -> None:
        metrics = self._metrics
        if not self._spec(task).attempts or isinstance(error, ShuttingDown):
            return
        if isinstance(error, StaleAttempt):
            metrics.refusals.add(1, {"task": task, "fence": "attempt"})
            return
        code = error.code if isinstance(error, PeragoError) else PeragoError.code
        metrics.failures.add(1, {"task": task, "code": metrics.bounded(code)})
        if code == PublishFenceError.code:
            metrics.refusals.add(1, {"task": task, "fence": "head"})

    def _spec(self, task: str) -> MetricSpec:
        return self._specs.get(task) or MetricSpec()

    def _count_attempts(self, name: str, fields: Mapping[str, Any], labels: dict[str, str]) -> None:
        metrics = self._metrics
        match name:
            case "started" if fields.get("queued_seconds") is not None:
                metrics.wait_seconds.record(fields["queued_seconds"], labels)
            case "ended":
                metrics.attempts.add(1, {**labels, "outcome": fields["outcome"]})
                metrics.attempt_seconds.record(fields["seconds"], labels)
            case "published":
                metrics.publications.add(1, {**labels, "fence": fields["fence"]})
                if fields.get("supersedes"):
                    metrics.supersessions.add(1, labels)
            case "merge_refused":
                metrics.refusals.add(1, {**labels, "fence": "head"})
            case "mapped":
                workflow = labels["task"].removeprefix("perago.")
                for outcome in _OF_A_PART:
                    metrics.parts.add(fields[outcome], {"workflow": workflow, "outcome": outcome})
            case "heartbeat_failed":
                metrics.heartbeat_failures.add(1, labels)

    def _count_files(self, name: str, fields: Mapping[str, Any], labels: dict[str, str]) -> None:
        metrics = self._metrics
        if name in ("downloaded", "changed"):
            direction = {**labels, "direction": "download" if name == "downloaded" else "upload"}
            metrics.files.add(fields["files"], direction)
            metrics.bytes.add(fields["bytes"], direction)
        if name == "downloaded":
            metrics.cache_hits.add(fields["cached_files"], labels)
            metrics.cache_bytes.add(fields["cached_bytes"], labels)
        if name == "changed":
            metrics.files.add(fields["deleted"], {**labels, "direction": "delete"})
