"""The parent's side of the processes that run task functions."""

from __future__ import annotations

import asyncio
import json
import os
import signal
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, Self

from perago_runtime.authoring.metrics import Measurement
from perago_runtime.worker.call import Call, FunctionFailed, Listener

STOP_SECONDS = 3.0
"""How long a cancelled function has to return by itself."""

_LONGEST_MESSAGE = 64 * 1024 * 1024
_STDERR = 2


class Child:
    def __init__(
        self, process: asyncio.subprocess.Process, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._process = process
        self._reader = reader
        self._writer = writer
        # A subprocess that the function forked may hold the socket open after the child has died.
        self._exited = asyncio.create_task(process.wait())
        self._exited.add_done_callback(lambda _: self._kill_group())

    @classmethod
    async def start(cls, targets: Sequence[str]) -> Self:
        ours, theirs = socket.socketpair()
        with theirs:
            # A new interpreter, never a fork: that is unsafe with threads, and on macOS. Its own
            # process group keeps Ctrl-C from it. What it prints goes to stderr: stdout is for results.
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "perago_runtime.worker.child", str(theirs.fileno())),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=_STDERR,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env=_environment(),
            )
        child = cls(process, *await asyncio.open_connection(sock=ours, limit=_LONGEST_MESSAGE))
        try:
            child._send(targets=list(targets), path=sys.path)
            if failure := (await child._receive()).get("failed"):
                raise FunctionFailed(**failure)
        except BaseException:
            await child.close()
            raise
        return child

    @property
    def is_alive(self) -> bool:
        return not self._exited.done()

    async def call(self, call: Call, listener: Listener) -> dict[str, Any]:
        self._send(call=asdict(call))
        try:
            return await self._result(listener)
        except asyncio.CancelledError:
            try:
                self._send(cancel=True)
                with suppress(TimeoutError, FunctionFailed):
                    async with asyncio.timeout(STOP_SECONDS):
                        await self._result(listener)
            finally:
                await self.close()
            raise

    async def close(self) -> None:
        if self.is_alive:
            self._kill_group()
        self._writer.close()
        await asyncio.shield(self._exited)

    async def _result(self, listener: Listener) -> dict[str, Any]:
        while True:
            match await self._receive():
                case {"result": dict(result)}:
                    return result
                case {"failed": failure}:
                    raise FunctionFailed(**failure)
                case {"progress": progress}:
                    listener.progress(*progress)
                case {"measurement": measurement}:
                    listener.measured(Measurement(**measurement))

    def _send(self, **message: object) -> None:
        self._writer.write(json.dumps(message).encode() + b"\n")

    async def _receive(self) -> dict[str, Any]:
        with suppress(ConnectionError):
            if (line := await self._reader.readline()).endswith(b"\n"):
                return dict(json.loads(line))
        await asyncio.wait([self._exited], timeout=1.0)
        await self.close()
        raise FunctionFailed(_death(self._exited.result()), code="process_died")

    def _kill_group(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)


class Children:
    """A `Runner` that keeps its processes warm, so that a heavy import is paid for once."""

    def __init__(self, targets: Sequence[str]) -> None:
        self._targets = targets
        self._idle: list[Child] = []

    async def warm_up(self, count: int) -> None:
        while len(self._idle) < count:
            self._idle.append(await Child.start(self._targets))

    async def call(self, call: Call, listener: Listener) -> dict[str, Any]:
        while self._idle and not self._idle[-1].is_alive:
            await self._idle.pop().close()
        child = self._idle.pop() if self._idle else await Child.start(self._targets)
        try:
            return await child.call(call, listener)
        finally:
            if child.is_alive:
                self._idle.append(child)

    async def aclose(self) -> None:
        while self._idle:
            await self._idle.pop().close()


def _environment() -> dict[str, str]:
    """Ours, and a way to this package where it is not installed but only in the current folder."""
    home = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    if home != os.getcwd():
        return dict(os.environ)
    return {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, [home, os.environ.get("PYTHONPATH")]))}


def _death(status: int) -> str:
    if status >= 0:
        return f"The function's process exited with status {status}. Return or raise instead of exiting."
    name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
    hint = "Often that means that memory ran out." if name == "SIGKILL" else "See the worker's log."
    return f"The function's process was killed by {name}. {hint}"
