"""Conductor's JSON for tasks and runs, to and from the port's types.

The embedded orchestrator keeps the same documents, so that both read a run in one way.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, assert_never

from perago_runtime.protocol.orchestrator import (
    Completed,
    Delivery,
    Failed,
    Json,
    Outcome,
    Released,
    Run,
    TaskRecord,
)

DEFAULT_RESPONSE_SECONDS = 3600


def read_task(task: Json) -> TaskRecord:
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
        input=task.get("inputData") or {},
        input_offloaded=bool(task.get("externalInputPayloadStoragePath")) and not task.get("inputData"),
        output=task.get("outputData") or {},
        reason=task.get("reasonForIncompletion"),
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
        input=run.get("input") or {},
        output=run.get("output") or {},
        reason=run.get("reasonForIncompletion"),
        ended=run.get("endTime") or 0,
        resumed=run.get("lastRetriedTime") or 0,
        definition=run.get("workflowDefinition") or {},
        domains=run.get("taskToDomain") or {},
    )


def task_to_domain(domain: str | Mapping[str, str] | None) -> dict[str, str]:
    if not domain:
        return {}
    return {"*": domain} if isinstance(domain, str) else dict(domain)


def task_result(delivery: Delivery, outcome: Outcome) -> dict[str, Any]:
    task = delivery.task
    result = {"workflowInstanceId": task.workflow_id, "taskId": task.id, "workerId": task.worker_id}
    match outcome:
        case Completed(output):
            return result | {"status": "COMPLETED", "outputData": dict(output)}
        case Failed(reason, terminal):
            status = "FAILED_WITH_TERMINAL_ERROR" if terminal else "FAILED"
            return result | {"status": status, "reasonForIncompletion": reason}
        case Released():
            return result | {"status": "IN_PROGRESS", "callbackAfterSeconds": 0}
        case _:
            assert_never(outcome)
