"""The process that runs authors' code: `python -m perago_runtime.execution.inside.child DESCRIPTOR`.

It imports the tasks once, serves calls and questions one at a time, and then exits as a script does. It
loads no server's SDK. `docs/explanation/processes.md` tells its life.
"""

from __future__ import annotations

import atexit
import contextvars
import decimal
import faulthandler
import importlib
import io
import logging
import os
import random
import signal
import sys
from _thread import allocate_lock, start_new_thread
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import sleep
from typing import Any

from perago_runtime.authoring.awaiting import LOOP
from perago_runtime.authoring.loading.finding import Loaded, gather, load, load_one
from perago_runtime.authoring.loading.sources import Imported, extra_code, watch_imports
from perago_runtime.errors import PeragoError
from perago_runtime.execution import keeper
from perago_runtime.execution.call import Call, FunctionFailed, perform
from perago_runtime.execution.inside.habits import Habits
from perago_runtime.execution.inside.leftovers import Leftovers, reap
from perago_runtime.execution.inside.link import Line, Link
from perago_runtime.execution.inside.user_spans import UserSpans
from perago_runtime.execution.open_files import OpenFiles
from perago_runtime.execution.outline import answers_of, declarations_of
from perago_runtime.execution.output import Records

_LONGEST_TEXT = 64_000

Reply = dict[str, Any]


class Exit:
    """Tells the worker whether the last call's files were whole when this process ended."""

    def __init__(self, link: Link) -> None:
        self._link, self._pid = link, os.getpid()
        self._once = allocate_lock()
        self.files: OpenFiles | None = None
        atexit.register(self._last_look, exiting=True)  # Before any author's, so that it comes after them.

    def within(self, seconds: float) -> None:
        """Threads and exit handlers have so long to finish."""

        def give_up() -> None:
            sleep(seconds)
            if self._last_look(exiting=False):
                os._exit(0)

        start_new_thread(give_up, ())

    def _last_look(self, *, exiting: bool) -> bool:
        if os.getpid() != self._pid or not self._once.acquire(blocking=False):
            return False
        verdict: Reply = {"is_late": not exiting}
        try:
            if self.files:
                self.files.finish(exiting=exiting)
                verdict["open"] = sorted(self.files.ours().values())
        except Exception as error:
            verdict["failed"] = _failure(error)
        _flush()
        self._link.send(exiting=verdict)
        return True


class Server:
    def __init__(self, link: Link, loaded: Loaded, habits: Habits, exit: Exit) -> None:
        self._link, self._loaded, self._habits, self._exit = link, loaded, habits, exit
        self._tasks = {task.name: task for task in loaded.tasks}
        self._imported = Imported([task.fn for task in loaded.tasks])
        self._extra = {task.name: extra_code(task.fn, task.code) for task in loaded.tasks}
        self._spans = UserSpans()
        self._pid = os.getpid()
        self._has_begun = False

    def serve(self) -> float:
        """Returns the seconds that there are for exiting."""
        reply: Reply = {"ready": self._pid, "declarations": declarations_of(self._loaded)}
        while True:
            with suppress(Exception):
                files = reply.pop("imported", []) + self._imported.new_files()
                reply["sources"] = self._imported.digests(files) | reply.pop("extra", {})
            _flush()
            self._link.send(**reply)
            if not self._link.is_whole:
                return 1.0
            match self._link.inbox.get():
                case {"call": call}:
                    reply = self._call(Call(**call)) | {"extra": self._extra_code(call["task"])}
                case {"ask": [module, name, args, options]}:
                    reply = self._answer(getattr(importlib.import_module(module), name), args, options)
                case message:
                    if not message["exit"].get("publishing"):
                        self._exit.files = None
                    return float(message["exit"].get("seconds", 0.5))

    def _extra_code(self, name: str) -> dict[str, str]:
        """A function reads these files as it runs, so an edit shows only afterwards."""
        task = self._tasks[name]
        try:
            return extra_code(task.fn, task.code)
        except (PeragoError, OSError):
            return dict.fromkeys(self._extra[name], "gone")

    def _answer(self, question: Any, args: list[Any], options: dict[str, Any]) -> Reply:
        try:
            answer = question(self._loaded, *args, **options)
            return {"result": answers_of(question).dump_python(answer, mode="json", exclude_unset=True)}
        except BaseException as error:
            return {"failed": _failure(error), "kind": type(error).__name__}

    def _call(self, call: Call) -> Reply:
        task, line = self._tasks[call.task], Line(self._link.send)
        files = OpenFiles(call.folder) if call.folder else None
        leftovers = Leftovers(files) if files else None
        self._exit.files = files if task.workspace and not task.workspace.read_only else None
        self._has_begun = False
        LOOP.adopt_current()

        def run() -> Reply:
            with decimal.localcontext(), self._spans.under(call.traceparent, line):
                options: Any = {"files": files, "around": self._function(), "then_exits": task.fresh_process}
                return perform(task, call, line, lambda: self._link.is_cancelled, **options)

        try:
            reply: Reply = {"result": contextvars.copy_context().run(run)}
        except BaseException as error:
            reply = {"failed": _failure(error)}
        _flush()
        if os.getpid() != self._pid:  # The function forked, and the copy returned too.
            os._exit(0)
        line.close()
        if task.fresh_process:
            return reply
        if "failed" in reply and self._has_begun:
            return reply | {"spent": "its function failed"}
        try:
            return reply | self._tidy(call, leftovers)
        except BaseException as error:  # The result stands, whatever state the process is in.
            return reply | {"spent": f"tidying up raised {type(error).__name__}"}

    @contextmanager
    def _function(self) -> Iterator[None]:
        with self._habits.around_function():
            self._has_begun = self._link.is_interruptible = True
            try:
                yield
            finally:
                self._link.is_interruptible = False

    def _tidy(self, call: Call, leftovers: Leftovers | None) -> Reply:
        """Make the process ready for the next call, or say why it should not have one."""
        changed, imported = self._habits.put_back(), self._imported.new_files()
        left = leftovers.find() if leftovers else []
        reap()
        left += [f"the asyncio task {name!r}" for name in LOOP.abandoned]
        for words, is_data in self._habits.library_changes():
            (left if is_data else changed).append(words)
        given = tuple(filter(None, [call.folder, *call.inputs.values()]))
        if any(file.startswith(given) for file in imported):
            changed.append("sys.modules, by importing from its folder")
        spent = f"its function changed {', '.join(changed)}" if changed else None
        return {"leftovers": left, "spent": spent, "imported": imported}


def _failure(error: BaseException) -> Reply:
    failure = error if isinstance(error, FunctionFailed) else FunctionFailed.of(error)
    texts = {"reason": failure.reason[:_LONGEST_TEXT], "traceback": failure.traceback[-_LONGEST_TEXT:]}
    return {"code": failure.code, "terminal": failure.terminal, **texts}


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
        with suppress(Exception):
            stream.flush()  # type: ignore[union-attr]
    keeper.flush_c_streams()


def main(descriptor: int) -> None:
    keeper.adopt_orphans()
    keeper.die_with_parent()
    faulthandler.enable()  # A crash in native code then shows where the function was.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's `&` would have it ignored.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True, errors="backslashreplace")
    logging.lastResort = Records()  # So an author's own set-up takes its place.
    link = Link(descriptor)
    if "exit" in (start := link.inbox.get()):
        return
    sys.path[:], link.last_resort = start["path"], start["last_resort"]
    exit, unseeded = Exit(link), random.getstate()
    watch_imports()
    try:
        loaded = gather([load_one(*start["targets"])]) if start["only_one"] else load(start["targets"])
    except PeragoError as error:
        _flush()
        link.send(failed=_failure(error), kind=type(error).__name__)
        exit.within(1.0)
        return
    LOOP.adopt_current()
    exit.within(Server(link, loaded, Habits(unseeded), exit).serve())


if __name__ == "__main__":
    main(int(sys.argv.pop()))  # A module that parses its arguments at import finds none.
