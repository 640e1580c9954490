"""The demo's pipeline. It needs only the standard library; `workers/daily_sales.py` is a fuller one."""

import csv
from datetime import date
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel

from perago_runtime import Input, TaskTerminalError, Workflow, WorkspaceSpec, task


class Day(BaseModel):
    day: date


@task(name="daily.count", workspace=WorkspaceSpec(prefix="units/{day}", derived=True))
def count(path: Path, params: Day, raw: Annotated[Path, Input("raw/{day}")]) -> None:
    rows = [row for file in raw.iterdir() for row in csv.DictReader(file.read_text().splitlines())]
    if wrong := [row["quantity"] for row in rows if not row["quantity"].isdigit()]:
        raise TaskTerminalError(f"{wrong[0]!r} is not a quantity.")
    (path / "units.txt").write_text(f"{sum(int(row['quantity']) for row in rows)}\n")


@task(name="daily.summary", workspace=WorkspaceSpec(prefix="summary", derived=True))
def summary(path: Path, days: Annotated[Path, Input("units")]) -> None:
    lines = [f"{file.parent.name},{file.read_text()}" for file in sorted(days.glob("*/units.txt"))]
    (path / "units.csv").write_text("day,units\n" + "".join(lines))


flow = Workflow("sales.by_day", atomic=True)
flow.map(count, over="raw/{day}/")
flow.step(summary)
