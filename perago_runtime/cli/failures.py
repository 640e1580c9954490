"""A run's failed steps, each with the end of its log: what it printed last, and its traceback."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from contextlib import suppress

from perago_runtime.errors import PeragoError
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.workflows.runs.status import RunStatus
from perago_runtime.workflows.runs.step_status import StepStatus

_ENTRIES = 3
_LINES = 41


async def show_failures(
    run: RunStatus, orchestrator: Orchestrator, show: Callable[[str], None], *, only_with_logs: bool = False
) -> None:
    for name, step in run.steps.items():
        for role, part in (("", step), (" (confirm)", step.confirm), (" (compensation)", step.compensation)):
            if part and (part.reason or part.failed_parts) and part.task_id and not _is_borrowed(part):
                log = await _end_of_log(part.task_id, orchestrator)
                if log or not only_with_logs:
                    reason = part.reason or "Some parts failed."
                    show(f"\n{name}{role}, task {part.task_id}:\n  {reason}\n{log}".rstrip())


def _is_borrowed(step: StepStatus) -> bool:
    return any(
        part and part.reason and part.reason == step.reason for part in (step.confirm, step.compensation)
    )


async def _end_of_log(task_id: str, orchestrator: Orchestrator) -> str:
    with suppress(PeragoError):  # Logs are an extra, which a server without an index does not have.
        entries = (await orchestrator.logs(task_id))[-_ENTRIES:]
        lines = [line for entry in entries for line in entry.splitlines()[-_LINES:]]
        return textwrap.indent("\n".join(lines), "  | ", lambda _: True)
    return ""
