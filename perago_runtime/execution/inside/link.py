"""A task process's end of its link to the worker: lines of JSON on a socket."""

from __future__ import annotations

import os
import signal
from _thread import RLock, get_ident, start_new_thread
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from json import dumps, loads
from os import fstat, read, write
from queue import SimpleQueue
from time import monotonic
from typing import Any

_PROGRESS_PER_SECOND = 20


class Link:
    """It uses the plain calls, by the names that they had at the start: gevent and mocks replace others."""

    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self._descriptor, self._identity = descriptor, fstat(descriptor)
        self._sending = RLock()
        self._main = get_ident()
        self.inbox: SimpleQueue[dict[str, Any]] = SimpleQueue()
        self.is_cancelled = False
        self.is_interruptible = False
        self.last_resort = os.devnull
        """The file that messages go to once a function has closed the socket."""
        start_new_thread(self._listen, ())

    @property
    def is_whole(self) -> bool:
        with suppress(OSError):
            return os.path.samestat(fstat(self._descriptor), self._identity)
        return False

    def send(self, **message: object) -> None:
        line = dumps(message).encode() + b"\n"
        with self._sending, suppress(OSError):  # The worker is gone, and this process is about to be.
            if self.is_whole:
                while line:
                    line = line[write(self._descriptor, line) :]
            else:
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW
                with open(os.open(self.last_resort, flags, 0o600), "wb") as file:
                    file.write(line)

    def _listen(self) -> None:
        # A timer's signal must wake the function, and could come to this thread instead.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - {signal.SIGSEGV, signal.SIGBUS})
        pending = bytearray()
        with suppress(OSError):
            while self.is_whole and (chunk := read(self._descriptor, 256 * 1024)):
                pending += chunk
                if chunk.endswith(b"\n"):
                    for line in pending.splitlines():
                        self._hear(loads(line))
                    pending.clear()
        if self.is_whole:  # The worker has died.
            self._hear({"interrupt": True})
            self._hear({"exit": {}})

    def _hear(self, message: dict[str, Any]) -> None:
        if "cancel" in message or "interrupt" in message:
            self.is_cancelled = True
            if "interrupt" in message and self.is_interruptible:
                signal.pthread_kill(self._main, signal.SIGINT)
        else:
            self.inbox.put(message)


class Line:
    """Sends on one call's events. Once it is closed, a thread that the function left is no longer heard."""

    def __init__(self, send: Callable[..., None]) -> None:
        self._send = send
        self._second = self._sent = 0
        self._held: dict[str, Any] | None = None

    def __call__(self, name: str, **fields: Any) -> None:
        if name == "progress":
            self._hold(fields)
        elif name == "measured":
            self._send(event=name, fields={"measurement": asdict(fields["measurement"])})
        else:
            self._send(event=name, fields=fields)

    def close(self) -> None:
        self._send_progress()
        self._send = lambda **_: None

    def _hold(self, fields: dict[str, Any]) -> None:
        # A function may say this for each of a million rows. That must slow neither it nor the worker.
        self._held = fields
        if (second := int(monotonic())) != self._second:
            self._second, self._sent = second, 0
        if self._sent < _PROGRESS_PER_SECOND or fields["done"] == fields["total"]:
            self._sent += 1
            self._send_progress()

    def _send_progress(self) -> None:
        held, self._held = self._held, None
        if held:
            self._send(event="progress", fields=held | {"text": held["text"][:1000]})
