"""The process that runs task functions: `python -m perago_runtime.worker.child DESCRIPTOR`.

It imports the tasks once and then serves calls, one at a time. Messages are lines of JSON on a
socket. It loads no SDK.
"""

from __future__ import annotations

import json
import os
import queue
import signal
import socket
import sys
import threading
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from perago_runtime.authoring.loading import load
from perago_runtime.authoring.metrics import Measurement
from perago_runtime.errors import PeragoError
from perago_runtime.worker.call import Call, FunctionFailed, perform


class Parent:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._sending = threading.Lock()
        self.inbox: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self.cancelled = threading.Event()
        threading.Thread(target=self._listen, name="perago-parent", daemon=True).start()

    def send(self, **message: object) -> None:
        line = json.dumps(message).encode() + b"\n"
        with self._sending:
            self._connection.sendall(line)

    def progress(self, done: float, total: float | None, message: str) -> None:
        self.send(progress=[done, total, message[:1000]])

    def measured(self, measurement: Measurement) -> None:
        self.send(measurement=asdict(measurement))

    def _listen(self) -> None:
        with suppress(OSError):
            for line in self._connection.makefile("rb"):
                if "cancel" in (message := json.loads(line)):
                    self.cancelled.set()
                else:
                    self.inbox.put(message)
        # The parent is gone, so nobody will publish our work. The function's own subprocesses go too.
        os.killpg(0, signal.SIGKILL)


def main(descriptor: int) -> None:
    os.set_inheritable(descriptor, False)
    parent = Parent(socket.socket(fileno=descriptor))
    start = parent.inbox.get()
    sys.path[:] = start["path"]
    try:
        tasks = {definition.name: definition for definition in load(start["targets"]).tasks}
    except PeragoError as error:
        parent.send(failed={"reason": error.reason, "code": "import_failed"})
        return
    parent.send(ready=True)
    home = os.getcwd()
    while True:
        call = Call(**parent.inbox.get()["call"])
        try:
            reply = {"result": perform(tasks[call.task], call, parent, parent.cancelled.is_set)}
        except FunctionFailed as error:
            failure = {"code": error.code, "terminal": error.terminal, "traceback": error.traceback[-64_000:]}
            reply = {"failed": {"reason": error.reason[:64_000], **failure}}
        os.chdir(home)
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        parent.send(**reply)


if __name__ == "__main__":
    main(int(sys.argv[1]))
