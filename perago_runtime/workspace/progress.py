"""A progress bar for each long transfer, where stderr is a terminal."""

from __future__ import annotations

import logging
import sys
import threading
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

QUIET_SECONDS = 1.0
"""A transfer that ends sooner shows nothing."""

_REDRAW_SECONDS = 0.1


class Meter:
    """Counts one transfer, from one thread."""

    def __init__(self, verb: str, files: int, size: int) -> None:
        self._verb, self._files, self._size = verb, files, size
        self._files_done = self._bytes_done = 0
        self._bar: TaskID | None = None
        watched = sys.stderr is not None and sys.stderr.isatty()
        self._due = time.monotonic() + QUIET_SECONDS if watched else None

    def advance(self, size: int = 0, *, files: int = 0) -> None:
        """`size` is negative for bytes that must be sent again."""
        self._bytes_done += size
        self._files_done += files
        if self._due is not None and (now := time.monotonic()) >= self._due:
            self._due = now + _REDRAW_SECONDS
            words = f"{self._verb} {self._files_done:,}/{self._files:,} files"
            self._bar = DISPLAY.show(self._bar, words, self._bytes_done, self._size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            DISPLAY.hide(self._bar)


class _Display:
    """A process has one terminal, so its transfers share one display."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._progress: Progress | None = None
        self._running = ExitStack()

    def show(self, bar: TaskID | None, words: str, done: int, total: int, *, of_bytes: bool = True) -> TaskID:
        with self._lock:
            progress = self._progress = self._progress or self._start(of_bytes)
            if bar is None:
                return progress.add_task(words, total=total or None, completed=done)
            progress.update(bar, description=words, completed=done)
            return bar

    def hide(self, bar: TaskID) -> None:
        with self._lock:
            if self._progress:
                self._progress.remove_task(bar)
                if not self._progress.tasks:
                    self._running.close()
                    self._progress = None

    def _start(self, of_bytes: bool) -> Progress:
        from rich import progress as bars
        from rich.console import Console

        terminal = sys.stderr
        amounts = [bars.DownloadColumn(binary_units=True), bars.TransferSpeedColumn()] if of_bytes else []
        progress = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            *amounts,
            bars.TimeRemainingColumn(),
            console=Console(file=terminal),
            transient=True,
            redirect_stdout=False,
        )
        self._running.enter_context(progress)
        # What is written to the new sys.stderr appears above the bars. Log lines must go that way too.
        for handler in logging.getLogger("perago").handlers:
            if isinstance(handler, logging.StreamHandler) and handler.stream is terminal:
                handler.setStream(sys.stderr)
                self._running.callback(handler.setStream, terminal)
        return progress


DISPLAY = _Display()
