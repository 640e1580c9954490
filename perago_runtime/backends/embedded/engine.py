"""What happens next in a run. It works on the documents that Conductor would serve."""

from __future__ import annotations

from typing import Any

from perago_runtime.backends.documents import DEFAULT_RESPONSE_SECONDS
from perago_runtime.backends.embedded.expressions import evaluate
from perago_runtime.protocol.orchestrator import OPEN_TASK

Document = dict[str, Any]


def decide(run: Document, now: int) -> None:
    """Apply timeouts, and then schedule a retry or the next step, or end the run."""
    if run["status"] != "RUNNING":
        return
    for step in run["workflowDefinition"]["tasks"]:
        task = _latest(run, step) or _schedule(run, step, now)
        _time_out(task, now)
        if task["status"] in ("FAILED", "TIMED_OUT") and task["retryCount"] < _control(task, "retryCount", 3):
            task = _retry(run, task, now)
        if task["status"] in OPEN_TASK:
            return
        if task["status"] != "COMPLETED":
            status = "TIMED_OUT" if task["status"] == "TIMED_OUT" else "FAILED"
            end(run, status, task.get("reasonForIncompletion"), now)
            return
        run["output"] = task["outputData"]
    end(run, "COMPLETED", None, now)


def end(run: Document, status: str, reason: str | None, now: int) -> None:
    run.update(status=status, reasonForIncompletion=reason, endTime=now)
    for task in run["tasks"]:
        if task["status"] in OPEN_TASK:
            task.update(status="CANCELED", endTime=now)


def _latest(run: Document, step: Document) -> Document | None:
    return next(
        (t for t in reversed(run["tasks"]) if t["referenceTaskName"] == step["taskReferenceName"]), None
    )


def _schedule(run: Document, step: Document, now: int) -> Document:
    scope = {task["referenceTaskName"]: {"output": task["outputData"]} for task in run["tasks"]}
    scope["workflow"] = {"input": run["input"], "workflowId": run["workflowId"]}
    sequence = len(run["tasks"]) + 1
    task = {
        "taskId": f"{run['workflowId']}-{sequence}",
        "taskType": step["name"],
        "referenceTaskName": step["taskReferenceName"],
        "workflowInstanceId": run["workflowId"],
        "workflowType": run["workflowName"],
        "workflowTask": step,
        "status": "SCHEDULED",
        "seq": sequence,
        "scheduledTime": now,
        "dueTime": now,
        "retryCount": 0,
        "pollCount": 0,
        "inputData": evaluate(step.get("inputParameters", {}), scope),
        "outputData": {},
    }
    task["responseTimeoutSeconds"] = _control(task, "responseTimeoutSeconds", DEFAULT_RESPONSE_SECONDS)
    run["tasks"].append(task)
    return task


def _retry(run: Document, failed: Document, now: int) -> Document:
    failed["retried"] = True
    task = _schedule(run, failed["workflowTask"], now)
    due = now + 1000 * _control(task, "retryDelaySeconds", 60)
    task.update(retryCount=failed["retryCount"] + 1, retriedTaskId=failed["taskId"], dueTime=due)
    return task


def _time_out(task: Document, now: int) -> None:
    seconds = task["responseTimeoutSeconds"]
    if task["status"] == "IN_PROGRESS" and now - task["updateTime"] > 1000 * seconds:
        task.update(
            status="TIMED_OUT", endTime=now, reasonForIncompletion=f"No heartbeat came for {seconds} s."
        )


def _control(task: Document, name: str, default: int) -> int:
    return int((task["workflowTask"].get("taskDefinition") or {}).get(name, default))
