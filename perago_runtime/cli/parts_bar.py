"""How far a run's maps have come, while a command waits for it."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from perago_runtime.cli.output import note
from perago_runtime.errors import PeragoError
from perago_runtime.ports.orchestrator import Json, Orchestrator
from perago_runtime.wording import parts_words
from perago_runtime.workflows.manifest import steps_of
from perago_runtime.workflows.runs.status import status_of
from perago_runtime.workspace.progress import DISPLAY

_WIDTH = 20


@asynccontextmanager
async def showing_parts(orchestrator: Orchestrator, definition: Json, run_id: str) -> AsyncIterator[None]:
    has_maps = any(step.map for step in steps_of(definition))
    watching = asyncio.create_task(_watch(orchestrator, run_id)) if has_maps else None
    try:
        yield
    finally:
        if watching:
            watching.cancel()
            await asyncio.wait([watching])


async def _watch(orchestrator: Orchestrator, run_id: str) -> None:
    """A terminal gets bars. A log gets a line, and only when there is news."""
    is_watched, pause = sys.stderr.isatty(), 1.0
    shown: dict[str, Any] = {}
    told: set[str | None] = {None}
    try:
        while True:
            await asyncio.sleep(pause)
            pause = min(1.2 * pause, 2.0 if is_watched else 30.0)
            with suppress(PeragoError):
                for name, step in (await status_of(orchestrator, run_id)).steps.items():
                    if step.state == "running" and step.parts and step.reason not in told:
                        told.add(step.reason)
                        note(f"{name}: {step.reason}")
                    if step.parts and step.state == "running":
                        shown[name] = (_bar if is_watched else _line)(name, step.parts, shown.get(name))
                    elif is_watched and name in shown:
                        DISPLAY.hide(shown.pop(name))
    finally:
        for bar in shown.values() if is_watched else ():
            DISPLAY.hide(bar)


def _done(parts: Json) -> int:
    return int(parts["ran"] + parts["kept"] + parts["failed"])


def _bar(name: str, parts: Json, bar: Any) -> object:
    return DISPLAY.show(bar, f"{name}: {parts_words(parts)}", _done(parts), parts["total"], of_bytes=False)


def _line(name: str, parts: Json, before: Any) -> object:
    if parts != before:
        bar = "#" * (_WIDTH * _done(parts) // max(parts["total"], 1))
        note(f"{name}: [{bar:.<{_WIDTH}}] {parts_words(parts)}")
    return parts
