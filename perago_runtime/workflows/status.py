"""How a run stands, in the words that users see."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

from perago_runtime.errors import Unavailable
from perago_runtime.protocol.clock import now
from perago_runtime.protocol.orchestrator import OPEN_RUN, Json, Orchestrator, Run

PATIENCE = 300.0
"""Seconds of silence after which waiting for a run gives up. A restart of Conductor takes less."""


@dataclass(frozen=True, slots=True)
class RunStatus:
    id: str | None
    """None if the input was refused before a run could start."""
    state: str
    workspace: Json | None
    result: Json | None
    reason: str | None


def run_status(run: Run) -> RunStatus:
    if run.status in OPEN_RUN:
        return RunStatus(run.id, "running", None, None, None)
    if run.status == "COMPLETED":
        return RunStatus(run.id, "finished", run.output.get("workspace"), run.output.get("result"), None)
    # The task's own reason starts with its code. Conductor wraps it in words of its own for the run.
    failed = [task for task in run.tasks if task.reason and not task.retried and task.status != "CANCELED"]
    return RunStatus(run.id, "failed", None, None, failed[-1].reason if failed else run.reason or run.status)


async def wait_for(orchestrator: Orchestrator, workflow_id: str, *, longest_pause: float = 1.0) -> RunStatus:
    pause, heard = 0.01, now()
    while True:
        try:
            status = run_status(await orchestrator.run(workflow_id))
        except Unavailable:
            if now() - heard > PATIENCE:
                raise
        else:
            if status.state != "running":
                return status
            heard = now()
        await asyncio.sleep(pause)
        pause = min(pause * 1.3, longest_pause)
