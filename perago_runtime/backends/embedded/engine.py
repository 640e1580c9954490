"""What happens next in a run. It works on the documents that Conductor would serve.

It knows only the constructs that our compiler emits, and gives each the meaning that Conductor does.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence

from perago_runtime.authoring.declaring.taskdef import retry_delay
from perago_runtime.backends.embedded import tasks
from perago_runtime.backends.embedded.tasks import Document
from perago_runtime.errors import NotFound, Rejected
from perago_runtime.ports.orchestrator import OPEN_RUN, OPEN_TASK

Start = Callable[[Document], str]
"""Starts a registered workflow from Conductor's StartWorkflowRequest, and returns the run's id."""

_FAILED = frozenset({"FAILED", "FAILED_WITH_TERMINAL_ERROR", "TIMED_OUT"})


class _Ended(Exception):
    def __init__(self, status: str, reason: str | None, output: Document | None = None) -> None:
        self.status, self.reason, self.output = status, reason, output


def decide(run: Document, now: int, start: Start) -> None:
    """Apply timeouts, and then schedule retries and next steps, or end the run."""
    if run["status"] != "RUNNING":
        return
    try:
        if (limit := _time_limit(run)) and now >= limit:
            seconds = run["workflowDefinition"]["timeoutSeconds"]
            raise _Ended("TIMED_OUT", f"Workflow timed out after {seconds} seconds.")
        if _Pass(run, now, start).sequence(run["workflowDefinition"]["tasks"]):
            _fail_for(list(tasks.latest(run).values()))
            raise _Ended("COMPLETED", None)
    except _Ended as ended:
        end(run, ended.status, ended.reason, now)
        if ended.output is not None:
            run["output"] = ended.output
        if ended.status != "COMPLETED":
            _start_failure_workflow(run, start)


def end(run: Document, status: str, reason: str | None, now: int) -> None:
    run.update(status=status, reasonForIncompletion=reason, endTime=now)
    for task in run["tasks"]:
        if task["status"] in OPEN_TASK:
            task.update(status="CANCELED", endTime=now)
    if template := run["workflowDefinition"].get("outputParameters"):
        run["output"] = tasks.filled(template, run)
    else:
        run["output"] = dict(run["tasks"][-1]["outputData"]) if run["tasks"] else {}


def terminate(run: Document, reason: str, now: int) -> None:
    if run["status"] in OPEN_RUN:
        end(run, "TERMINATED", reason, now)


def resume(run: Document, now: int) -> None:
    if run["status"] in ("RUNNING", "COMPLETED"):
        raise Rejected(f"Run {run['workflowId']} is {run['status']}, so it has nothing to retry.")
    run.update(status="RUNNING", reasonForIncompletion=None, lastRetriedTime=now)
    for task in tasks.latest(run).values():
        if task["status"] in _FAILED or task["status"] == "CANCELED":
            tasks.retry(run, task, now, delay=0)


def next_deadline(run: Document) -> int | None:
    """When a running run changes even if nobody touches it."""
    return min(filter(None, [_time_limit(run), *map(tasks.deadline, run["tasks"])]), default=None)


class _Pass:
    """One walk through a definition. Each method says whether its part is over."""

    def __init__(self, run: Document, now: int, start: Start) -> None:
        self._run = run
        self._now = now
        self._start = start
        self._latest = tasks.latest(run)

    def sequence(self, steps: Sequence[Document]) -> bool:
        return all(map(self._step, steps))

    def _step(self, step: Document) -> bool:
        match step["type"]:
            case "FORK_JOIN":
                over = [self.sequence(branch) for branch in step["forkTasks"]]  # Each branch gets its turn.
                return all(over)
            case "JOIN":
                _fail_for([self._latest[name] for name in step["joinOn"] if name in self._latest])
                return True
            case "SWITCH":
                value = self._complete(self._task(step))["inputData"][step["expression"]]
                case = value if isinstance(value, str) else json.dumps(value)
                return self.sequence(step["decisionCases"].get(case, step.get("defaultCase", [])))
            case "NOOP":
                self._complete(self._task(step))
                return True
            case "TERMINATE":
                given = self._complete(self._task(step))["inputData"]
                raise _Ended(
                    given["terminationStatus"], given.get("terminationReason"), given.get("workflowOutput")
                )
            case "WAIT":
                if self._is_due(task := self._task(step)):
                    self._complete(task)
                return task["status"] not in OPEN_TASK
            case "START_WORKFLOW":
                return self._outcome(self._start_workflow(self._task(step)))
            case "SIMPLE":
                return self._outcome(self._attempt(self._task(step)))
            case other:
                raise Rejected(f"The embedded orchestrator cannot run a {other} task. Use Conductor.")

    def _task(self, step: Document) -> Document:
        reference = step["taskReferenceName"]
        if reference not in self._latest:
            self._latest[reference] = tasks.schedule(self._run, step, self._now)
        return self._latest[reference]

    def _attempt(self, task: Document) -> Document:
        if self._is_due(task):
            reason = f"No heartbeat came for {task['responseTimeoutSeconds']} s."
            task.update(status="TIMED_OUT", endTime=self._now, reasonForIncompletion=reason)
        taskdef, retries = tasks.taskdef(task["workflowTask"]), task["retryCount"]
        if task["status"] in ("FAILED", "TIMED_OUT") and retries < taskdef.get("retryCount", 3):
            task = tasks.retry(self._run, task, self._now, delay=retry_delay(taskdef, retries))
            self._latest[task["referenceTaskName"]] = task
        return task

    def _start_workflow(self, task: Document) -> Document:
        if task["status"] in OPEN_TASK:
            try:
                task["outputData"] = {"workflowId": self._start(task["inputData"]["startWorkflow"])}
            except NotFound as error:
                task.update(status="FAILED", endTime=self._now, reasonForIncompletion=error.reason)
        return self._complete(task)

    def _outcome(self, task: Document) -> bool:
        if task["status"] in _FAILED:
            if task["workflowTask"].get("optional"):
                task["status"] = "COMPLETED_WITH_ERRORS"
            elif not task["workflowTask"].get("permissive"):
                status = "TIMED_OUT" if task["status"] == "TIMED_OUT" else "FAILED"
                raise _Ended(status, task.get("reasonForIncompletion"))
        return task["status"] not in OPEN_TASK

    def _complete(self, task: Document) -> Document:
        if task["status"] in OPEN_TASK:
            task.update(status="COMPLETED", endTime=self._now)
        return task

    def _is_due(self, task: Document) -> bool:
        deadline = tasks.deadline(task)
        return deadline is not None and self._now >= deadline


def _fail_for(attempts: Sequence[Document]) -> None:
    """A permissive task's failure takes effect at its join, or at the end."""
    for task in attempts:
        if task["status"] in _FAILED:
            raise _Ended("FAILED", task.get("reasonForIncompletion"))


def _time_limit(run: Document) -> int | None:
    seconds = run["workflowDefinition"].get("timeoutSeconds")
    return run.get("lastRetriedTime", run["createTime"]) + 1000 * seconds if seconds else None


def _start_failure_workflow(run: Document, start: Start) -> None:
    definition = run["workflowDefinition"]
    if not (name := definition.get("failureWorkflow")):
        return
    ending = {"workflowId": run["workflowId"], "reason": run["reasonForIncompletion"]}
    request = {"name": name, "version": definition["failureWorkflowVersion"], "input": run["input"] | ending}
    request["correlationId"] = run.get("correlationId")
    try:
        run["output"]["conductor.failure_workflow"] = start(request)
    except NotFound as error:
        run["output"]["conductor.failure_workflow"] = error.reason
