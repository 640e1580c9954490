"""The process that runs task functions: `python -m perago_runtime.worker.child DESCRIPTOR`.

It imports the tasks once and then serves calls, one at a time. Messages are lines of JSON on a
socket. It loads no server's SDK.
"""

from __future__ import annotations

import faulthandler
import io
import json
import logging
import os
import queue
import socket
import sys
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from perago_runtime.authoring.loading import load
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.errors import PeragoError
from perago_runtime.worker import keeper, log_format
from perago_runtime.worker.call import Call, FunctionFailed, perform
from perago_runtime.worker.leftovers import Leftovers, running_subprocesses
from perago_runtime.worker.user_spans import UserSpans

_LONGEST_TEXT = 64_000
_PROGRESS_PER_SECOND = 20


class Parent:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._sending = threading.RLock()
        self.inbox: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self.cancelled = threading.Event()
        threading.Thread(target=self._listen, name="perago-parent", daemon=True).start()

    def send(self, **message: object) -> None:
        line = json.dumps(message).encode() + b"\n"
        with self._sending:
            self._connection.sendall(line)

    def _listen(self) -> None:
        with suppress(OSError):
            for line in self._connection.makefile("rb"):
                if "cancel" in (message := json.loads(line)):
                    self.cancelled.set()
                else:
                    self.inbox.put(message)


class Line:
    """One call's `Listener`. Once it is closed, a thread that the function left is no longer heard."""

    def __init__(self, parent: Parent) -> None:
        self._parent: Parent | None = parent
        self._second = self._sent = 0
        self._held: list[object] | None = None

    def progress(self, done: float, total: float | None, message: str) -> None:
        # A function may say this for each of a million rows. That must slow neither it nor the worker.
        self._held = [done, total, message[:1000]]
        if (second := int(time.monotonic())) != self._second:
            self._second, self._sent = second, 0
        if self._sent < _PROGRESS_PER_SECOND or done == total:
            self._sent += 1
            self._send_progress()

    def measured(self, measurement: Measurement) -> None:
        self._send(measurement=asdict(measurement))

    def event(self, name: str, **fields: object) -> None:
        self._send(event=name, fields=fields)

    def close(self) -> None:
        self._send_progress()
        self._parent = None

    def _send_progress(self) -> None:
        held, self._held = self._held, None
        if held:
            self._send(progress=held)

    def _send(self, **message: object) -> None:
        if parent := self._parent:
            parent.send(**message)


def serve(parent: Parent, tasks: dict[str, TaskDefinition], ids: dict[str, object]) -> None:
    home, pid, spans = os.getcwd(), os.getpid(), UserSpans()
    while True:
        call, line = Call(**parent.inbox.get()["call"]), Line(parent)
        ids.update(task=call.task, **{key: call.context.get(key) for key in log_format.IDS})
        leftovers = Leftovers(call.folder) if call.folder else None
        with spans.under(call.traceparent, line):
            reply = _reply(tasks, call, line, parent)
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError, AttributeError):
                stream.flush()
        if os.getpid() != pid:  # The function forked, and the copy returned too.
            os._exit(0)
        os.chdir(home)
        if leftovers is None:
            running_subprocesses()
        elif found := leftovers.find():
            reply["leftovers"] = found
        line.close()
        parent.send(**reply)


def _reply(tasks: dict[str, TaskDefinition], call: Call, line: Line, parent: Parent) -> dict[str, Any]:
    if call.task not in tasks:
        reason = f"{call.task} is gone from its module since the worker started. Restart the worker."
        return {"failed": {"reason": reason, "code": "import_failed"}}
    try:
        return {"result": perform(tasks[call.task], call, line, parent.cancelled.is_set)}
    except FunctionFailed as error:
        texts = {"reason": error.reason[:_LONGEST_TEXT], "traceback": error.traceback[-_LONGEST_TEXT:]}
        return {"failed": {"code": error.code, "terminal": error.terminal, **texts}}


def main(descriptor: int) -> None:
    keeper.adopt_orphans()
    keeper.die_with_parent()
    faulthandler.enable()  # A crash in native code then shows where the function was.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    os.set_inheritable(descriptor, False)
    parent = Parent(socket.socket(fileno=descriptor))
    start = parent.inbox.get()
    sys.path[:] = start["path"]
    ids: dict[str, object] = {}
    # The last resort, so that an author's own logging set-up takes its place.
    logging.lastResort = log_format.handler(start["log_style"], ids)
    try:
        tasks = {definition.name: definition for definition in load(start["targets"]).tasks}
    except PeragoError as error:
        parent.send(failed={"reason": error.reason, "code": "import_failed"})
    else:
        parent.send(ready=os.getpid())
        serve(parent, tasks, ids)


if __name__ == "__main__":
    main(int(sys.argv[1]))
