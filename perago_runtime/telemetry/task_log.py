"""What a function says, on its way to the attempt's observer and to the task's log in Conductor."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from typing import Any

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.job import Assignment
from perago_runtime.telemetry.logs import progress_words
from perago_runtime.text import printable

PROGRESS_EVERY = 2.0
SLOWEST_PROGRESS = 30.0
"""The pause between lines grows to this, so that hours of work do not flood the log."""
WRITE_SECONDS = 3.0


class TaskLog:
    """Of the progress that comes between two lines, only the latest is kept."""

    def __init__(self, assignment: Assignment) -> None:
        self._orchestrator = assignment.services.orchestrator
        self._delivery = assignment.delivery
        self._observer = assignment.observer
        self._latest: dict[str, Any] | None = None
        self._writer: asyncio.Task[None] | None = None
        self._returned = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._about: dict[str, object] = {}
        self.last_words: list[str] = []
        """For the task's log, should the attempt fail: what the function printed last, and its traceback."""
        assignment.on_failure.append(self._write_last_words)
        assignment.cleanup.push_async_callback(self._close)

    def begin(self, part: str) -> None:
        """What follows is of this part of a map."""
        self._about, self.last_words = {"part": part}, []

    def __call__(self, name: str, **fields: Any) -> None:
        if name == "progress":  # A runner may call the function on a thread of this process.
            self._loop.call_soon_threadsafe(self._note, fields)
        elif name != "last_lines":
            self._observer.event(name, **self._about | fields)
        elif lines := fields["lines"]:
            self.last_words.append("\n".join(["The last that it printed:", *lines]))

    def returned(self) -> None:
        """The function is over, so its last progress need not wait its turn."""
        self._returned.set()

    async def write(self, text: str) -> None:
        with suppress(PeragoError, TimeoutError):  # The worker's own log has it too.
            async with asyncio.timeout(WRITE_SECONDS):
                await self._orchestrator.log(self._delivery, printable(text, keep="\n\t"))

    async def _write_last_words(self) -> None:
        for words in self.last_words:
            await self.write(words)

    def _note(self, progress: dict[str, Any]) -> None:
        self._latest = progress
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write_progress())

    async def _write_progress(self) -> None:
        pause = PROGRESS_EVERY
        while self._latest:
            progress, self._latest = self._latest, None
            self._observer.event("progress", **progress)
            await self.write(progress_words(**progress))
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._returned.wait()
            pause = min(1.2 * pause, SLOWEST_PROGRESS)

    async def _close(self) -> None:
        self.returned()
        if self._writer:
            await self._writer
