"""A run, for people to read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from perago_runtime.cli.output import coloured
from perago_runtime.ports.names import short
from perago_runtime.wording import duration, parts_words
from perago_runtime.workflows.runs.failures import Failure
from perago_runtime.workflows.runs.shape import PUBLICATION
from perago_runtime.workflows.runs.status import RunStatus
from perago_runtime.workflows.runs.step_status import StepStatus

_COLOURS = {
    **dict.fromkeys(("finished", "committed", "keep"), "green"),
    **dict.fromkeys(("created", "queued", "running", "run"), "cyan"),
    **dict.fromkeys(
        ("rolled_back", "needs_rollback", "unknown", "skipped", "maybe", "remove", "stood_still"), "yellow"
    ),
    **dict.fromkeys(("failed", "rollback_failed", "needs_confirm", "follow_up_failed", "fail"), "red"),
}


def step_table(status: RunStatus, *, colour: bool) -> Iterator[str]:
    rows = [("STEP", "STATE", "ATTEMPTS", "TIME", "COMMIT", "")]
    for name, step in status.steps.items():
        parent, _, own = name.rpartition(".")
        indent = "  " * name.count(".") if parent in status.steps else ""
        rows.append(_row(indent + own if indent else name, step))
        for role, part in (("confirm", step.confirm), ("compensation", step.compensation)):
            if part and part.state != "pending":
                rows.append(_row(f"{indent}  ({role})", part))
    if status.publication:
        rows.append(_row(PUBLICATION, status.publication))
    return table(rows, colour=colour)


def table(rows: Sequence[Sequence[str]], *, colour: bool) -> Iterator[str]:
    """The first row is the heading, and the second column holds states."""
    plain = [[coloured(cell, None) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*plain, strict=True)]
    for row in plain:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        cells[1] = coloured(cells[1], _COLOURS.get(row[1]) if colour else None)
        yield "  ".join(cells).rstrip()


def failure_lines(failure: Failure) -> str:
    heading = (
        f"\n{failure.step}, task {failure.status.task_id}:\n  {failure.status.reason or 'Some parts failed.'}"
    )
    return "\n".join([heading, *(f"  | {line}" for line in failure.log)]).rstrip()


def in_colour(state: str) -> str:
    return coloured(state, _COLOURS.get(state))


def _row(name: str, step: StepStatus) -> tuple[str, str, str, str, str, str]:
    remark = parts_words(step.parts) if step.parts else "up to date" * step.up_to_date
    return (
        name,
        step.state,
        str(step.attempts or ""),
        duration(step.seconds),
        short(step.commit or ""),
        remark,
    )
