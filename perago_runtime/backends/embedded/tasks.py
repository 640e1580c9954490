"""The attempts in a run's document: scheduling, timing out and retrying them."""

from __future__ import annotations

from typing import Any

from perago_runtime.backends.documents import DEFAULT_RESPONSE_SECONDS
from perago_runtime.backends.embedded.expressions import evaluate

Document = dict[str, Any]


def latest(run: Document) -> dict[str, Document]:
    """The newest attempt for each reference."""
    return {task["referenceTaskName"]: task for task in run["tasks"]}


def filled(template: Any, run: Document) -> Any:
    scope = {
        reference: {"input": task["inputData"], "output": task["outputData"], "status": task["status"]}
        for reference, task in latest(run).items()
    }
    scope["workflow"] = {"input": run["input"], "workflowId": run["workflowId"]}
    return evaluate(template, scope)


def schedule(run: Document, step: Document, now: int) -> Document:
    sequence = len(run["tasks"]) + 1
    simple = step["type"] == "SIMPLE"
    task = {
        "taskId": f"{run['workflowId']}-{sequence}",
        "taskType": step["name"] if simple else step["type"],
        "referenceTaskName": step["taskReferenceName"],
        "workflowInstanceId": run["workflowId"],
        "workflowType": run["workflowName"],
        "workflowTask": step,
        "status": "SCHEDULED" if simple else "IN_PROGRESS",
        "seq": sequence,
        "scheduledTime": now,
        "dueTime": now,
        "retryCount": 0,
        "pollCount": 0,
        "inputData": filled(step.get("inputParameters", {}), run),
        "outputData": {},
    }
    if simple:
        task["responseTimeoutSeconds"] = taskdef(step).get("responseTimeoutSeconds", DEFAULT_RESPONSE_SECONDS)
    else:
        task["startTime"] = now
    run["tasks"].append(task)
    return task


def retry(run: Document, failed: Document, now: int, *, delay: int) -> Document:
    failed["retried"] = True
    task = schedule(run, failed["workflowTask"], now)
    task.update(
        retryCount=failed["retryCount"] + 1, retriedTaskId=failed["taskId"], dueTime=now + 1000 * delay
    )
    return task


def deadline(task: Document) -> int | None:
    """When an open task ends by itself: a lease runs out, or a wait is over."""
    if task["status"] != "IN_PROGRESS":
        return None
    if task["taskType"] == "WAIT":
        duration = task["inputData"].get("duration")
        return task["startTime"] + 1000 * int(duration.removesuffix("s")) if duration else None
    return int(task["updateTime"] + 1000 * task["responseTimeoutSeconds"])


def taskdef(step: Document) -> Document:
    return step.get("taskDefinition") or {}
