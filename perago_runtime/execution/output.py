"""What a task process and its subprocesses print, as events.

Both of their streams are one pipe, so that the order is kept. It is always read, and never stored: beyond
an allowance lines are only counted, and the last few are remembered.
"""

from __future__ import annotations

import asyncio
import json
import logging
import os
import time
from collections import deque
from contextlib import suppress
from typing import Any

from perago_runtime.execution.call import Hear

FIRST_LINES = 20_000
"""How many lines of one call are logged, however fast they come. A long line counts as several."""
LINES_PER_SECOND = 200
LAST_LINES = 40
LONGEST_LINE = 16_000

_RECORD = b"\x1eperago-log:"
_CHUNK = 64 * 1024
_BAR_SECONDS = 5.0
_SECRETS = ("CONDUCTOR_AUTH_SECRET", "LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY")


class Records(logging.Handler):
    """In the task process: puts a log record into the pipe, marked, so that it keeps its level and place."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            traceback = logging.Formatter().formatException(record.exc_info) if record.exc_info else ""
            fields = [record.levelno, record.name, record.getMessage()[:4000], traceback[-6000:]]
            os.write(2, _RECORD + json.dumps(fields).encode() + b"\n")
        except Exception:
            self.handleError(record)


class Output:
    """In the worker. Between calls, `hear` hears it."""

    def __init__(self, descriptor: int, hear: Hear) -> None:
        self._descriptor: int | None = descriptor
        self._secrets = [secret for name in _SECRETS if len(secret := os.environ.get(name, "")) >= 8]
        self._begin(hear)
        os.set_blocking(descriptor, False)
        asyncio.get_running_loop().add_reader(descriptor, self._read)

    def pass_to(self, hear: Hear) -> list[str]:
        """What is printed from now on is somebody else's. Returns the last lines so far."""
        for _ in range(17):  # A pipe holds 1 MiB at most, and whoever is still printing would keep us here.
            if not self._read():
                break
        self._take([self._rest] if self._rest else [])
        missed = min(self._skipped, len(self._last))
        self._skipped -= missed
        for line in list(self._last)[len(self._last) - missed :]:
            self._say(line)
        last = [text for line in self._last for _, fields in self._events(line) if (text := _words(fields))]
        self._begin(hear)
        return last

    def close(self) -> None:
        if (descriptor := self._descriptor) is not None:
            self._descriptor = None
            asyncio.get_running_loop().remove_reader(descriptor)
            os.close(descriptor)

    def _begin(self, hear: Hear) -> None:
        self._hear, self._rest, self._skipped = hear, b"", 0
        self._last: deque[bytes] = deque(maxlen=LAST_LINES)
        self._allowance = float(FIRST_LINES)
        self._counted = self._bar_shown = time.monotonic()

    def _read(self) -> bool:
        try:
            chunk = b"" if self._descriptor is None else os.read(self._descriptor, _CHUNK)
        except BlockingIOError:
            return False
        if not chunk:
            self.close()
            return False
        if (waited := time.monotonic() - self._counted) >= 1:
            self._counted += waited
            self._allowance = min(max(self._allowance, 0) + waited * LINES_PER_SECOND, FIRST_LINES)
        whole, newline, rest = (self._rest + chunk).rpartition(b"\n")
        if self._allowance <= 0 and (count := whole.count(b"\n")) > LAST_LINES:
            self._skipped += count + 1 - LAST_LINES
            self._take(whole.rsplit(b"\n", LAST_LINES)[1:])
        elif newline:
            self._take(whole.split(b"\n"))
        # A progress bar goes back to the start of its line, and draws it again.
        self._rest = rest[max(0, rest.rstrip(b"\r").rfind(b"\r")) :]
        if len(self._rest) > _CHUNK:
            self._take([self._rest])
            self._rest = b""
        elif b"\r" in self._rest and time.monotonic() - self._bar_shown >= _BAR_SECONDS:
            self._bar_shown = time.monotonic()
            self._say(self._rest)
        return True

    def _take(self, lines: list[bytes]) -> None:
        self._last.extend(lines[-LAST_LINES:])
        for number, line in enumerate(lines):
            if self._allowance <= 0:
                self._skipped += len(lines) - number
                return
            self._allowance -= 1 + min(len(line), LONGEST_LINE) // 200
            self._say(line)

    def _say(self, line: bytes) -> None:
        if self._skipped:
            self._hear("output_skipped", lines=self._skipped)
            self._skipped = 0
        for name, fields in self._events(line):
            self._hear(name, **fields)

    def _events(self, line: bytes) -> list[tuple[str, dict[str, Any]]]:
        printed, marked, record = line.partition(_RECORD)
        events: list[tuple[str, dict[str, Any]]] = []
        if marked:
            with suppress(ValueError, TypeError):
                level, logger, text, traceback = json.loads(record)
                words = {"text": self._masked(str(text)), "traceback": self._masked(str(traceback)) or None}
                events.append(("log", {"level": int(level), "logger": str(logger), **words}))
        shown = (printed if events else line).rstrip().rpartition(b"\r")[2]
        if text := self._masked(shown.decode(errors="backslashreplace")):
            cut = text if len(text) <= LONGEST_LINE else f"{text[:LONGEST_LINE]} ..."
            events.insert(0, ("output", {"text": cut}))
        return events

    def _masked(self, text: str) -> str:
        """Printing `os.environ` is a common way to debug."""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def _words(fields: dict[str, Any]) -> str:
    lead = f"{logging.getLevelName(fields['level'])} {fields['logger']}: " if "level" in fields else ""
    return f"{lead}{fields['text'][:500]}\n{(fields.get('traceback') or '')[-1000:]}".rstrip()
