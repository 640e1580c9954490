"""The pool of processes that run authors' code. The worker itself never imports any."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.errors import PeragoError
from perago_runtime.execution.call import Call, FunctionFailed, Hear
from perago_runtime.execution.outline import Outline, answers_of, check_output, files_of, outline_of
from perago_runtime.execution.process import EXIT_SECONDS, Message, Process, error_in
from perago_runtime.ports.observer import Observer
from perago_runtime.protocol.permission.budget import ShuttingDown

P = ParamSpec("P")
T = TypeVar("T")

STOP_SECONDS = 3.0
"""How long a cancelled function has to return by itself."""
FRESH_EXIT_SECONDS = 60.0
"""How long the threads and exit handlers of a `fresh_process` task have, since they may finish its files."""

_LONGEST_PAUSE = 30.0


class Children:
    """A `Runner` that keeps its processes warm, so that a heavy import is paid for once.

    With `only_one`, the target stands for the one task or workflow that a command should act on.
    """

    def __init__(
        self, targets: Sequence[str], observer: Observer | None = None, *, only_one: bool = False
    ) -> None:
        self._targets, self._only_one = targets, only_one
        self._observer = observer or Observer()
        self._notice = STOP_SECONDS
        self._starts: dict[Process, asyncio.Task[None]] = {}
        self._lives: set[asyncio.Task[None]] = set()
        self._idle: list[Process] = []
        self._seats = self._lost = 0
        self._pause = 0.0
        self._outline: Outline | None = None
        self._known: dict[str, str] = {}
        self._declarations: Mapping[str, str] | None = None
        self.problem: str | None = None
        """Why no process can be started, while that lasts."""
        self.on_other_code: Callable[[PeragoError], object] | None = None
        """Given by a worker that can be restarted. A task that meets other code is then handed back."""

    @property
    def size(self) -> int:
        """How many processes are there, idle or not."""
        return sum(self._is_ready(process) for process in self._starts)

    async def outline(self) -> Outline:
        if self._outline is None:
            self._outline = await self.ask(outline_of)
            self._compare(await self.ask(files_of))
        return self._outline

    async def warm_up(self, count: int) -> None:
        """Start that many processes, and from now on replace each one that ends."""
        await self.outline()
        self._seats = count
        self._top_up()
        await asyncio.gather(*map(asyncio.shield, self._starts.values()))

    async def ask(
        self, question: Callable[Concatenate[Loaded, P], T], /, *args: P.args, **options: P.kwargs
    ) -> T:
        async with self._taken(unused=False) as process:
            name = [question.__module__, question.__name__]
            reply = await process.request(None, lambda: self._notice, ask=[*name, args, options])
        self._compare(reply.get("sources", {}))
        if "failed" in reply:
            raise error_in(reply)
        return cast(T, answers_of(question).validate_python(reply["result"]))

    async def call(self, call: Call, hear: Hear) -> dict[str, Any]:
        task = next(task for task in (await self.outline()).tasks if task.name == call.task)
        folder = _spelled(call.folder)
        async with self._taken(unused=task.fresh_process, uses=True) as process:
            process.output.pass_to(hear)
            try:
                request = {name: getattr(call, name) for name in call.__slots__}
                request |= {"folder": folder, "inputs": {k: _spelled(v) for k, v in call.inputs.items()}}
                reply = await process.request(hear, lambda: self._notice, call=request)
                publishing = "result" in reply and task.publishes
                if task.fresh_process:
                    seconds = FRESH_EXIT_SECONDS if "result" in reply else EXIT_SECONDS
                    if (await process.leave(seconds, publishing=publishing)).get("is_late"):
                        hear("process_retired", leftovers="a thread or exit handler that did not end")
                elif process.is_leaving or reply.get("leftovers") or reply.get("spent"):
                    _tell_why(reply, hear)
                    await process.leave(publishing=publishing and bool(reply.get("leftovers")))
            finally:
                hear("last_lines", lines=process.output.pass_to(self._observer.event))
        self._compare(reply.get("sources", {}))
        if "failed" in reply:
            raise FunctionFailed(**reply["failed"])
        if task.fresh_process and task.checks_output and folder:
            await self.ask(check_output, task.name, folder)
        return dict(reply["result"])

    def wind_down(self, notice: float) -> None:
        """The worker is stopping: replace no process, and give cancelled functions at most `notice`."""
        self._notice, self._seats = min(self._notice, notice), 0

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._seats = 0
        seconds = EXIT_SECONDS if self._notice else 0.25
        leaving = [process.leave(seconds) for process in self._idle if self._is_ready(process)]
        try:
            await asyncio.gather(*leaving)
        finally:
            for life in (*self._starts.values(), *self._lives):
                life.cancel()
            await asyncio.gather(*self._starts.values(), *self._lives, return_exceptions=True)

    @asynccontextmanager
    async def _taken(self, *, unused: bool, uses: bool = False) -> AsyncIterator[Process]:
        """One that is ready goes before one that is starting, and a used one before the spare."""
        fit = (p for p in self._idle if not p.is_leaving and not (unused and p.is_used))
        process = max(fit, key=lambda p: (self._is_ready(p), p.is_used), default=None) or self._add()
        self._idle.remove(process)
        was_used, process.is_used = process.is_used, process.is_used or uses
        self._top_up()
        try:
            await asyncio.shield(self._starts[process])
        except asyncio.CancelledError:
            process.is_used = was_used
            self._idle.append(process)
            raise
        try:
            yield process
        finally:
            if process.is_leaving or process.exited.done():
                await process.kill()
                process.forget()
            else:
                self._idle.append(process)

    def _is_ready(self, process: Process) -> bool:
        start = self._starts.get(process)
        return bool(start and start.done() and not start.cancelled() and not process.is_leaving)

    def _top_up(self) -> None:
        """A process for each seat. If a task wants a fresh one, there is always one that is unused."""
        wants_spare = self._outline and any(task.fresh_process for task in self._outline.tasks)
        while self._seats and (
            len(self._starts) < self._seats or (wants_spare and all(p.is_used for p in self._starts))
        ):
            self._add()

    def _add(self) -> Process:
        process = Process(self._observer.event)
        self._starts[process] = asyncio.create_task(self._start(process))
        self._idle.append(process)
        self._lives.add(life := asyncio.create_task(self._live(process)))
        life.add_done_callback(self._lives.discard)
        return process

    async def _start(self, process: Process) -> None:
        try:
            greeting = await process.start(self._targets, only_one=self._only_one)
            try:
                self._compare(greeting.get("sources", {}), greeting["declarations"])
            except PeragoError:
                await process.leave()
                raise
        except BaseException:
            process.is_leaving = True
            if hasattr(process, "output"):
                process.forget()
            raise

    async def _live(self, process: Process) -> None:
        """Sees one process to its end, and has it replaced."""
        try:
            await self._starts[process]
        except PeragoError as error:
            self._pause = min(2 * self._pause or 1.0, _LONGEST_PAUSE)
            if self._seats:
                self.problem = error.describe()
                self._observer.event("process_failed", cause=self.problem, retry_seconds=self._pause)
            await self._replace(process, after=self._pause)
            return
        self.problem, self._pause = None, 0.0
        if self._lost:
            self._lost -= 1
            self._observer.event("process_replaced")
        try:
            status = await asyncio.shield(process.exited)
        finally:
            was_lost = process in self._idle and not process.is_leaving
            if process in self._idle or not process.exited.done():  # Else its caller reads its last words.
                await process.kill()
                process.forget()
        if was_lost:
            self._observer.event("process_lost", status=status)
        self._lost += bool(self._seats)
        await self._replace(process, after=1.0 if was_lost else 0.0)  # A module may end all who import it.

    async def _replace(self, process: Process, *, after: float) -> None:
        with suppress(ValueError):
            self._idle.remove(process)
        await asyncio.sleep(after)
        del self._starts[process]
        self._top_up()

    def _compare(self, sources: Mapping[str, str], declarations: Mapping[str, str] | None = None) -> None:
        """Raise unless this is the code that the worker began with. The first to tell of a file is right."""
        differences = [
            file for file, digest in sources.items() if self._known.setdefault(file, digest) != digest
        ]
        if declarations is not None:
            self._declarations = first = declarations if self._declarations is None else self._declarations
            names = sorted(name for name in first if first[name] != declarations.get(name))
            differences += [f"The declaration of {name}" for name in names]
        if not differences:
            return
        reason = f"{differences[0]} has changed since the start, and tasks never run on mixed code."
        if self.on_other_code is None:
            raise FunctionFailed(f"{reason} Run it again.", code="code_changed", terminal=True)
        self.on_other_code(error := ShuttingDown(f"{reason} Start the worker again.", code="code_changed"))
        raise error


def _spelled(path: str | None) -> str | None:
    """As a process in UTF-8 mode has it."""
    return path if path is None or "://" in path else os.fsencode(path).decode(errors="surrogateescape")


def _tell_why(reply: Message, hear: Hear) -> None:
    if leftovers := reply.get("leftovers"):
        hear("process_retired", leftovers=", ".join(leftovers[:5]))
    elif cause := reply.get("spent"):
        hear("process_spent", why=cause)
