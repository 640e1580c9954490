"""A small pipeline. Another version changes its code, and a file that says "bad" fails."""

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel

from perago_runtime import Input, TaskTerminalError, Workflow, WorkspaceSpec, task


class Day(BaseModel):
    day: date
    suffix: str = ""


class Count(BaseModel):
    files: int


def tasks(calls, version="1"):
    @task(name="sales.clean", workspace=WorkspaceSpec(prefix="clean/{day}", derived=True), version=version)
    def clean(path: Path, params: Day, raw: Annotated[Path, Input("raw/{day}")]) -> Count:
        calls.append(str(params.day))
        for file in (files := sorted(raw.iterdir())):
            (path / file.name).write_text(file.read_text().upper() + version + params.suffix)
            if file.read_text() == "bad":
                raise TaskTerminalError("A bad file.")
        return Count(files=len(files))

    @task(name="sales.report", workspace=WorkspaceSpec(prefix="report", derived=True), version="1")
    def report(path: Path, days: Annotated[Path | None, Input("clean")]) -> None:
        calls.append("report")
        (path / "all").write_text(
            " ".join(file.read_text() for file in sorted(days.glob("*/*"))) if days else ""
        )

    return clean, report


def pipeline(calls, version="1", *, atomic=True, suffix="", **options):
    clean, report = tasks(calls, version)
    flow = Workflow("sales.daily", atomic=atomic)
    flow.map(clean, over="raw/{day}/", params={"suffix": suffix}, **options)
    flow.step(report)
    return flow


def days(*texts):
    return {f"raw/2026-03-{number:02}/a": text for number, text in enumerate(texts, 1)}


def objects(run):
    """All that the branch holds after a test's run, records included."""
    return {key: data for key, (data, _) in run._state[None].items()}


def holding(run, objects):
    return replace(run, _state={**run._state, None: {key: (data, False) for key, data in objects.items()}})
