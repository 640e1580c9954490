"""How far a run's maps have come, while a command waits for it."""

from __future__ import annotations

import asyncio
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from perago_runtime.cli.output import note
from perago_runtime.errors import PeragoError
from perago_runtime.ports.orchestrator import Json, Orchestrator
from perago_runtime.wording import parts_words
from perago_runtime.workflows.manifest import read_manifest
from perago_runtime.workflows.runs.status import status_of
from perago_runtime.workspace.progress import DISPLAY

_WIDTH = 20


@asynccontextmanager
async def showing_parts(orchestrator: Orchestrator, definition: Json, run_id: str) -> AsyncIterator[None]:
    manifest = read_manifest(definition)
    has_maps = bool(manifest and any(step.map for step in manifest.steps))
    watching = asyncio.create_task(_watch(orchestrator, run_id)) if has_maps else None
    try:
        yield
    finally:
        if watching:
            watching.cancel()
            await asyncio.wait([watching])


async def _watch(orchestrator: Orchestrator, run_id: str) -> None:
    is_watched, pause = sys.stderr.isatty(), 1.0
    with _bars() if is_watched else _lines() as show:
        while True:
            await asyncio.sleep(pause)
            pause = min(1.2 * pause, 2.0 if is_watched else 30.0)
            with suppress(PeragoError):
                steps = (await status_of(orchestrator, run_id)).steps
                show(
                    {
                        name: step.parts
                        for name, step in steps.items()
                        if step.parts and step.state == "running"
                    }
                )


def _done(parts: Json) -> int:
    return int(parts["ran"] + parts["kept"] + parts["failed"])


@contextmanager
def _bars() -> Iterator[Callable[[dict[str, Json]], None]]:
    bars: dict[str, Any] = {}

    def show(maps: dict[str, Json]) -> None:
        for name in bars.keys() - maps.keys():
            DISPLAY.hide(bars.pop(name))
        for name, parts in maps.items():
            words = f"{name}: {parts_words(parts)}"
            bars[name] = DISPLAY.show(bars.get(name), words, _done(parts), parts["total"], of_bytes=False)

    try:
        yield show
    finally:
        show({})


@contextmanager
def _lines() -> Iterator[Callable[[dict[str, Json]], None]]:
    """For a log, which gets a line only when there is news."""
    shown: dict[str, Json] = {}

    def show(maps: dict[str, Json]) -> None:
        for name, parts in maps.items():
            if shown.get(name) != parts:
                bar = "#" * (_WIDTH * _done(parts) // max(parts["total"], 1))
                note(f"{name}: [{bar:.<{_WIDTH}}] {parts_words(parts)}")
        shown.update(maps)

    yield show
