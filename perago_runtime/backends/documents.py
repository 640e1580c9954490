"""Conductor's JSON for tasks and runs, to and from the port's types.

The embedded orchestrator keeps the same documents, so that both read a run in one way.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, assert_never

from perago_runtime.ports.orchestrator import (
    NOTES,
    Completed,
    Delivery,
    Failed,
    Json,
    Offloaded,
    Outcome,
    Released,
    Run,
    TaskRecord,
)
from perago_runtime.ports.payloads import in_order
from perago_runtime.ports.wire import storable

DEFAULT_RESPONSE_SECONDS = 3600


def read_task(task: Json) -> TaskRecord:
    step = task.get("workflowTask") or {}
    return TaskRecord(
        id=task["taskId"],
        name=task.get("taskDefName") or task["taskType"],
        workflow_id=task["workflowInstanceId"],
        reference=task["referenceTaskName"],
        status=task["status"],
        sequence=task.get("seq", 0),
        scheduled=task.get("scheduledTime", 0),
        started=task.get("startTime", 0),
        updated=max(task.get("updateTime", 0), task.get("startTime", 0)),
        ended=task.get("endTime", 0),
        retry=task.get("retryCount", 0),
        retry_of=task.get("retriedTaskId"),
        retried=task.get("retried", False),
        worker_id=task.get("workerId"),
        poll_count=task.get("pollCount", 0),
        input=in_order(_payload(task, "inputData", "Input"), step.get("inputParameters")),
        output=_payload(task, "outputData", "Output"),
        reason=task.get("reasonForIncompletion"),
        is_for_workers=step.get("type", "SIMPLE") == "SIMPLE",
    )


def read_delivery(task: Json, polled: float) -> Delivery:
    step = task.get("workflowTask") or {}
    taskdef = step.get("taskDefinition") or task.get("taskDefinition") or {}
    enforced = taskdef.get("timeoutPolicy") != "ALERT_ONLY"
    declared = json.dumps([step.get("inputParameters"), taskdef.get("inputTemplate")])
    return Delivery(
        task=read_task(task),
        workflow=task.get("workflowType") or "",
        polled=polled,
        response_timeout=task.get("responseTimeoutSeconds") or DEFAULT_RESPONSE_SECONDS,
        timeout=(taskdef.get("timeoutSeconds") or None) if enforced else None,
        total_timeout=(taskdef.get("totalTimeoutSeconds") or None) if enforced else None,
        uses_secrets="${workflow.secrets." in declared.replace("$${", ""),
    )


def read_run(run: Json) -> Run:
    return Run(
        id=run["workflowId"],
        name=run.get("workflowName") or "",
        status=run["status"],
        created=run.get("createTime") or 0,
        tasks=tuple(map(read_task, run.get("tasks") or ())),
        input=_payload(run, "input", "Input"),
        output=_payload(run, "output", "Output"),
        reason=run.get("reasonForIncompletion"),
        ended=run.get("endTime") or 0,
        resumed=run.get("lastRetriedTime") or 0,
        definition=run.get("workflowDefinition") or {},
        domains=run.get("taskToDomain") or {},
        correlation=run.get("correlationId"),
    )


def _payload(document: Json, key: str, side: str) -> Json:
    given: Json | None = document.get(key)
    if isinstance(given, Offloaded) or given:
        return given
    return Offloaded(side.lower()) if document.get(f"external{side}PayloadStoragePath") else {}


def task_to_domain(domain: str | Mapping[str, str] | None) -> dict[str, str]:
    if not domain:
        return {}
    return {"*": domain} if isinstance(domain, str) else dict(domain)


def task_result(delivery: Delivery, outcome: Outcome) -> dict[str, Any]:
    task = delivery.task
    result: dict[str, Any] = {
        "workflowInstanceId": task.workflow_id,
        "taskId": task.id,
        "workerId": task.worker_id,
    }
    if not isinstance(outcome, Completed) and (notes := outcome.notes or task.notes):
        result["outputData"] = {NOTES: dict(notes)}  # Any report replaces the whole output.
    match outcome:
        case Completed(output):
            return result | {"status": "COMPLETED", "outputData": dict(output)}
        case Failed(reason, terminal):
            status = "FAILED_WITH_TERMINAL_ERROR" if terminal else "FAILED"
            return result | {"status": status, "reasonForIncompletion": storable(reason)}
        case Released(after):
            # Conductor queues the task before it stores it, so a poll that came at once could be overwritten.
            return result | {"status": "IN_PROGRESS", "callbackAfterSeconds": max(after, 1)}
        case _:
            assert_never(outcome)
