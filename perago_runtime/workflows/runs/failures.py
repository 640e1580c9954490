"""A run's failed steps, each with the end of its log: what it printed last, and its traceback."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from perago_runtime.errors import PeragoError
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.workflows.runs.ledger import code_of
from perago_runtime.workflows.runs.status import RunStatus
from perago_runtime.workflows.runs.step_status import StepStatus

_ENTRIES = 3
_LINES = 41
_NOT_THE_CODES = ("signal_timeout", "undo_conflict", "no_result", "head_moved")


@dataclass(frozen=True, slots=True)
class Failure:
    step: str
    """With its role, if it is a confirm or a compensation."""
    status: StepStatus
    log: list[str]

    @property
    def can_replay(self) -> bool:
        """Whether it was the author's code that failed."""
        if self.status.parts:
            return bool(self.status.failed_parts)
        return code_of(self.status.reason) not in _NOT_THE_CODES


async def failures_of(run: RunStatus, orchestrator: Orchestrator) -> list[Failure]:
    found = []
    for name, step in run.steps.items():
        for role, part in (("", step), (" (confirm)", step.confirm), (" (compensation)", step.compensation)):
            if part and (part.reason or part.failed_parts) and part.task_id and not _is_borrowed(part):
                # A map's lead gets its parts' logs only when it ends.
                batch = (
                    part.state in ("running", "unknown")
                    and part.failed_parts
                    and part.failed_parts[0].get("task_id")
                )
                found.append(
                    Failure(name + role, part, await _end_of_log(batch or part.task_id, orchestrator))
                )
    return found


def _is_borrowed(step: StepStatus) -> bool:
    return any(
        part and part.reason and part.reason == step.reason for part in (step.confirm, step.compensation)
    )


async def _end_of_log(task_id: str, orchestrator: Orchestrator) -> list[str]:
    with suppress(PeragoError):  # Logs are an extra, which a server without an index does not have.
        entries = (await orchestrator.logs(task_id))[-_ENTRIES:]
        return [line for entry in entries for line in entry.splitlines()[-_LINES:]]
    return []
