"""A task that does what its params say, so that a story can give each attempt a part of its own."""

import os
import time
import uuid
from pathlib import Path

from pydantic import BaseModel

from perago_runtime import TaskContext


class Part(BaseModel):
    writes: dict[str, str | None] = {}
    """None deletes. PostgreSQL cannot store a NUL, so <NUL> stands for one."""
    waits_for: str | None = None
    """A file on this machine."""


class Script(BaseModel):
    parts: list[Part]
    """By retry. The last one repeats."""
    calls: str
    """A folder that gets a file for each call."""


class Played(BaseModel):
    retry: int
    saw: list[str]


def play(path: Path, script: Script, context: TaskContext) -> Played:
    part = script.parts[min(context.retry, len(script.parts) - 1)]
    saw = sorted(file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
    Path(script.calls, uuid.uuid4().hex).touch()
    for name, text in part.writes.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).unlink() if text is None else (path / name).write_text(text.replace("<NUL>", "\0"))
    while part.waits_for and not os.path.exists(part.waits_for):
        time.sleep(0.02)
    return Played(retry=context.retry, saw=saw)
