"""The worker's handle on one process that runs authors' code."""

from __future__ import annotations

import asyncio
import json
import os
import secrets
import signal
import socket
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from perago_runtime import errors
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.errors import PeragoError
from perago_runtime.execution import keeper
from perago_runtime.execution.call import FunctionFailed, Hear
from perago_runtime.execution.output import Output
from perago_runtime.ports.clock import now

EXIT_SECONDS = 3.0
"""How long a process that is not wanted any more has for its threads and exit handlers."""

_CHILD = "perago_runtime.execution.inside.child"
_LONGEST_MESSAGE = 64 * 1024 * 1024

Message = dict[str, Any]


class Process:
    """Nothing else may be called before `start` has returned."""

    def __init__(self, hear: Hear) -> None:
        self._hear = hear
        self._pid: int | None = None
        self._last_resort = Path(tempfile.gettempdir(), f"perago-reply-{secrets.token_hex(16)}")
        self._posthumous: deque[bytes] = deque()
        self.is_leaving = False
        self.is_used = False
        """Whether a function has been called in it."""

    async def start(self, targets: Sequence[str], *, only_one: bool) -> Message:
        """Returns its greeting, once it has imported the targets."""
        try:
            await self._spawn()
        except OSError as error:
            raise FunctionFailed(
                f"No process could be started for the function: {error.strerror}. "
                "Check the limits on memory, processes and open files.",
                code="process_died",
            ) from None
        try:
            paths = {"path": sys.path, "last_resort": str(self._last_resort)}
            self._send(targets=list(targets), only_one=only_one, **paths)
            if (greeting := await self._receive()) is None:
                reason = f"The process {fate(self.exited.result())} while it imported the tasks."
                raise errors.TaskDefinitionError(f"{reason} Its last words are above.", code="import_failed")
            if "failed" in greeting:
                await self.leave()
                raise error_in(greeting)
        except BaseException:
            await self.kill()
            raise
        self._pid = greeting["ready"]
        return greeting

    async def request(self, hear: Hear | None, notice: Callable[[], float], **request: object) -> Message:
        """When cancelled, the function is told. After `notice()` seconds it is interrupted, then killed."""
        self._send(**request)
        reading = asyncio.create_task(self._reply(hear))
        try:
            return await asyncio.shield(reading)
        except BaseException:
            self.is_leaving, told = True, now()
            try:
                self._send(cancel=True)
                await _until(reading, lambda: told + notice())
                self._send(interrupt=True)
                self._send(exit={"seconds": EXIT_SECONDS})
                await _until(self.exited, lambda: told + 1.5 * notice())
            finally:
                reading.cancel()
                await self.kill()
            raise

    async def leave(self, seconds: float = EXIT_SECONDS, *, publishing: bool = False) -> Message:
        """Let it exit as a script does, and kill it if that takes too long.

        If its last folder is for `publishing`, this raises unless the files there are known to be whole.
        """
        self.is_leaving, verdict = True, None
        try:
            self._send(exit={"seconds": seconds, "publishing": publishing})
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds + min(seconds, 10.0)) as limit:
                    while verdict is None and (message := await self._receive()):
                        verdict = message.get("exiting")
                    if verdict and verdict.get("open"):  # A database may need long to close.
                        limit.reschedule(None)
                    await asyncio.shield(self.exited)
        finally:
            await self.kill()
        if publishing and verdict and "failed" in verdict:
            raise FunctionFailed(**verdict["failed"])
        if publishing and (not verdict or (verdict.get("open") and self.exited.result())):
            raise FunctionFailed(
                f"The function returned, but its process {fate(self.exited.result())} as it was ending, so "
                "its files may be incomplete. Nothing was published. Close them before returning.",
                code="process_died",
            )
        return verdict or {}

    async def kill(self) -> None:
        self.is_leaving = True
        if self._keeper.stdin and not self._keeper.stdin.is_closing():
            if not self.exited.done():
                self._keeper.stdin.write(b"k")
            self._keeper.stdin.close()
        await asyncio.shield(self.exited)
        self._writer.close()

    def forget(self) -> None:
        """Once it has exited, and nobody is listening any more."""
        self.output.pass_to(self._hear)
        self.output.close()

    async def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        descriptor, closing = str(theirs.fileno()), [theirs.detach()]
        try:
            reading, writing = os.pipe()
            closing += [writing, reading]
            self._reader, self._writer = await asyncio.open_connection(sock=ours, limit=_LONGEST_MESSAGE)
            # A new interpreter, never a fork: that is unsafe with threads, and on macOS. A session of its
            # own keeps Ctrl-C from it. UTF-8 mode gives files the same names in any locale.
            self._keeper = await asyncio.create_subprocess_exec(
                *(sys.executable, "-S", "-P", keeper.__file__, descriptor),
                *(sys.executable, "-X", "utf8", "-P", "-m", _CHILD, descriptor),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=writing,
                pass_fds=closing[:1],
                start_new_session=True,
                env=_environment(),
            )
            self.output = Output(closing.pop(), self._hear)
        except BaseException:
            self._writer.close() if hasattr(self, "_writer") else ours.close()
            raise
        finally:
            for each in closing:
                os.close(each)
        self.exited = asyncio.create_task(self._exit_status())
        """Done once the process and all that it started are gone."""

    async def _exit_status(self) -> int:
        printed = await self._keeper.stdout.read() if self._keeper.stdout else b""
        own_status = await self._keeper.wait()
        with suppress(OSError):
            self._posthumous.extend(self._last_resort.read_bytes().splitlines())
            self._last_resort.unlink()
        if printed:
            return int(printed)
        if self._pid:  # The keeper itself was killed, so its work falls to us.
            keeper.kill(-self._pid)
        return own_status

    async def _reply(self, hear: Hear | None) -> Message:
        while True:
            match message := await self._receive():
                case None:
                    return {"failed": {"reason": _death(self.exited.result()), "code": "process_died"}}
                case {"result": _} | {"failed": _}:
                    return message
                case {"event": "measured", "fields": {"measurement": measurement}} if hear:
                    hear("measured", measurement=Measurement(**measurement))
                case {"event": name, "fields": fields} if hear:
                    hear(name, **fields)

    def _send(self, **message: object) -> None:
        if not self._writer.is_closing():
            self._writer.write(json.dumps(message).encode() + b"\n")

    async def _receive(self) -> Message | None:
        """None if the process has ended."""
        with suppress(ConnectionError):
            while not self._reader.at_eof():
                # A measurement or a span can be too long, or be garbled by a copy that the function forked.
                with suppress(ValueError, TypeError):
                    return dict(json.loads(await self._reader.readline()))
        self.is_leaving = True
        await asyncio.shield(self.exited)  # A function that closed the socket may still be at work.
        while self._posthumous:
            with suppress(ValueError, TypeError):
                return dict(json.loads(self._posthumous.popleft()))
        return None


def error_in(reply: Mapping[str, Any]) -> PeragoError:
    """One of our own errors keeps its class, which decides a command's exit code."""
    failure = FunctionFailed(**reply["failed"])
    if kind := vars(errors).get(reply.get("kind", "")):
        return kind(failure.reason, code=failure.code, terminal=failure.terminal)  # type: ignore[no-any-return]
    return failure


def fate(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
    return f"was killed by {name}"


async def _until(done: asyncio.Future[Any], deadline: Callable[[], float]) -> None:
    while not done.done() and (left := deadline() - now()) > 0:
        await asyncio.wait([done], timeout=min(left, 0.1))  # The deadline may come nearer.


def _environment() -> dict[str, str]:
    """Ours, and a way to this package where it is not installed."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"}
    home = Path(__file__).absolute().parents[2]
    if home.name not in ("site-packages", "dist-packages"):
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(home), os.environ.get("PYTHONPATH")]))
    return environment


def _death(status: int) -> str:
    if status >= 0:
        hint = "Return or raise instead of exiting."
    elif status == -signal.SIGKILL:
        hint = "Often that means that memory ran out."
    else:
        hint = "See what it printed."
    return f"The function's process {fate(status)}. {hint}"
