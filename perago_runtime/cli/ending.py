"""How `run`, and a command that was given `--wait`, end."""

from __future__ import annotations

import json

from perago_runtime.cli.drawing import step_table
from perago_runtime.cli.frame import FAILED
from perago_runtime.cli.output import note, print_json, say, warn
from perago_runtime.errors import TaskInputError
from perago_runtime.ports.names import short
from perago_runtime.wording import counted
from perago_runtime.workflows.runs.status import RunStatus

_OF_A_TASK = ("id", "state", "workspace", "result", "reason")


def end_with(status: RunStatus, *, as_json: bool, steps: bool) -> int:
    """Print how a run ended, and return the exit code. `steps` is for a workflow."""
    if as_json:
        print_json(status if steps else {key: getattr(status, key) for key in _OF_A_TASK})
    else:
        if steps and status.steps:
            note("\n".join(step_table(status, colour=False)))
        _say_outcome(status)
        failed = tuple(f"{name}." for name, step in status.steps.items() if step.state == "failed")
        for name, step in status.steps.items():
            if name.startswith(failed):  # Its child workflow's line has said it.
                continue
            if status.state == "finished" and step.state not in ("committed", "skipped", "rolled_back"):
                warn(f"{name} failed, and the run went on. {step.reason}")
            elif status.state == "finished" and step.parts and step.parts["failed"]:
                named = "; ".join(f"{each['label']}: {each['reason']}" for each in step.failed_parts[:3])
                warn(
                    f"{counted(step.parts['failed'], 'part')} of {name} failed, and the run went on. {named}"
                )
        if steps and status.advice:
            note(status.advice)
    return 0 if status.state in ("finished", "skipped") else FAILED


def refused(error: TaskInputError) -> RunStatus:
    return RunStatus(None, "failed", None, None, error.describe())


def _say_outcome(status: RunStatus) -> None:
    if status.state != "finished":
        note(f"{status.state}: {status.reason}")
        if status.cause not in (None, status.reason):
            note(f"It was rolling back after {status.cause}")
        return
    where = status.workspace
    say(
        f"finished: {where['repository']}/{where['branch']} at {short(where['ref'])}" if where else "finished"
    )
    if status.result:
        say(json.dumps(status.result, indent=2, ensure_ascii=False))
