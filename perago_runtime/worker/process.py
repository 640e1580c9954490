"""The worker's handle on one process that runs task functions."""

from __future__ import annotations

import asyncio
import json
import os
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from perago_runtime.authoring.metrics import Measurement
from perago_runtime.protocol.clock import now
from perago_runtime.worker import keeper, log_format
from perago_runtime.worker.call import Call, FunctionFailed, Listener

_LONGEST_MESSAGE = 64 * 1024 * 1024


class Child:
    def __init__(
        self, process: asyncio.subprocess.Process, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._keeper = process
        self._reader = reader
        self._writer = writer
        self._pid: int | None = None
        self._closing = False
        self.exited = asyncio.create_task(self._exit_status())
        """Done once the process and all that it started are gone."""

    @classmethod
    async def start(cls, targets: Sequence[str]) -> Self:
        """Returns when the tasks are imported. Raises `FunctionFailed`."""
        try:
            child = cls(*await _spawn())
        except OSError as error:
            raise FunctionFailed(
                f"No process could be started for the function: {error.strerror}. "
                "Check the limits on memory, processes and open files.",
                code="process_died",
            ) from None
        try:
            child._send(targets=list(targets), path=sys.path, log_style=log_format.current_style())
            greeting = await child._receive()
            if greeting is None:
                reason = f"The process {_fate(child.exited.result())} while it imported the tasks."
                raise FunctionFailed(f"{reason} Its last words are in the log.", code="import_failed")
            if failure := greeting.get("failed"):
                raise FunctionFailed(**failure)
            child._pid = greeting["ready"]
        except BaseException:
            await child.close()
            raise
        return child

    @property
    def is_alive(self) -> bool:
        return not self._closing and not self.exited.done()

    async def call(self, call: Call, listener: Listener, notice: Callable[[], float]) -> dict[str, Any]:
        """When cancelled, the function is told, and is stopped after `notice()` seconds."""
        self._send(call={name: getattr(call, name) for name in call.__slots__})
        reading = asyncio.create_task(self._last_message(listener))
        try:
            reply = await asyncio.shield(reading)
        except BaseException:
            try:
                told = now()
                self._send(cancel=True)
                while not reading.done() and (left := told + notice() - now()) > 0:
                    await asyncio.wait([reading], timeout=min(left, 0.1))  # The notice may shrink.
            finally:
                reading.cancel()
                await self.close()
            raise
        if leftovers := reply.get("leftovers"):
            await self.close()
            listener.event("process_retired", leftovers=", ".join(leftovers[:5]))
        if failure := reply.get("failed"):
            raise FunctionFailed(**failure)
        return dict(reply["result"])

    async def close(self) -> None:
        self._closing = True
        if self._keeper.stdin:
            self._keeper.stdin.close()
        await asyncio.shield(self.exited)
        self._writer.close()

    async def _exit_status(self) -> int:
        printed = await self._keeper.stdout.read() if self._keeper.stdout else b""
        own_status = await self._keeper.wait()
        if printed:
            return int(printed)
        if self._pid:  # The keeper itself was killed, so its work falls to us.
            keeper.kill(-self._pid)
        return own_status

    async def _last_message(self, listener: Listener) -> dict[str, Any]:
        while True:
            match message := await self._receive():
                case None:
                    return {"failed": {"reason": _death(self.exited.result()), "code": "process_died"}}
                case {"progress": progress}:
                    listener.progress(*progress)
                case {"measurement": measurement}:
                    listener.measured(Measurement(**measurement))
                case {"event": name, "fields": fields}:
                    listener.event(name, **fields)
                case _:
                    return message

    def _send(self, **message: object) -> None:
        if not self._writer.is_closing():
            self._writer.write(json.dumps(message).encode() + b"\n")

    async def _receive(self) -> dict[str, Any] | None:
        """None if the process has ended."""
        with suppress(ConnectionError):
            while not self._reader.at_eof():
                # A measurement or a span can be too long, or be garbled by a copy that the function forked.
                with suppress(ValueError, TypeError):
                    return dict(json.loads(await self._reader.readline()))
        await asyncio.wait([self.exited], timeout=1.0)  # Its own status says more than our kill would.
        await self.close()
        return None


async def _spawn() -> tuple[asyncio.subprocess.Process, asyncio.StreamReader, asyncio.StreamWriter]:
    ours, theirs = socket.socketpair()
    descriptor = str(theirs.fileno())
    try:
        # A new interpreter, never a fork: that is unsafe with threads, and on macOS. A session of its
        # own keeps Ctrl-C from it.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-S", "-P", keeper.__file__, descriptor),
            *(sys.executable, "-P", "-m", "perago_runtime.worker.child", descriptor),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
            env=_environment(),
        )
    except BaseException:
        ours.close()
        raise
    finally:
        theirs.close()
    return process, *await asyncio.open_connection(sock=ours, limit=_LONGEST_MESSAGE)


def _environment() -> dict[str, str]:
    """Ours, and a way to this package where it is not installed."""
    home = Path(__file__).absolute().parents[2]
    if home.name in ("site-packages", "dist-packages"):
        return dict(os.environ)
    paths = filter(None, [str(home), os.environ.get("PYTHONPATH")])
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}


def _fate(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
    return f"was killed by {name}"


def _death(status: int) -> str:
    if status >= 0:
        hint = "Return or raise instead of exiting."
    elif status == -signal.SIGKILL:
        hint = "Often that means that memory ran out."
    else:
        hint = "See the worker's log."
    return f"The function's process {_fate(status)}. {hint}"
