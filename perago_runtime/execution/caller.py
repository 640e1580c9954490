"""Running task functions on the caller's own thread, where its breakpoints and patches apply."""

from __future__ import annotations

import asyncio
import queue
import sys
import threading
from bdb import BdbQuit
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import Future
from typing import Any, TypeVar

from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.execution.call import Call, FunctionFailed, Hear, perform
from perago_runtime.execution.pool import Children
from perago_runtime.threads import SideLoop

T = TypeVar("T")


class CallerRunner:
    """A `Runner`. The protocol goes on in the background, so a lease outlasts a pause in the debugger."""

    def __init__(
        self,
        tasks: Iterable[TaskDefinition],
        *,
        on_exception: Callable[[BaseException], object] | None = None,
    ) -> None:
        self._on_exception = on_exception
        self._tasks = {task.name: task for task in tasks}
        self._inbox: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self.exception: BaseException | None = None
        """What the latest call raised, if anything."""

    def serve(self, main: Awaitable[T]) -> T:
        """Run `main` to its end in the background, and make its calls here."""
        with SideLoop() as loop, loop.running(main) as outcome:
            outcome.add_done_callback(lambda _: self._inbox.put(None))
            while request := self._inbox.get():
                request()
            return outcome.result()

    async def call(self, call: Call, hear: Hear) -> dict[str, Any]:
        if not self._on_exception and (target := _own_process_target(self._tasks[call.task])):
            self.exception = None
            async with Children([target], only_one=True) as children:
                return await children.call(call, hear)
        reply: Future[dict[str, Any]] = Future()
        cancelled = threading.Event()

        def request() -> None:
            if not reply.set_running_or_notify_cancel():
                return
            self.exception = None
            try:
                reply.set_result(perform(self._tasks[call.task], call, hear, cancelled.is_set))
            except FunctionFailed as failure:
                self.exception = failure.__cause__
                if isinstance(self.exception, KeyboardInterrupt | BdbQuit):
                    raise self.exception from None  # The person's wish to stop, not the task's failure.
                if self._on_exception and self.exception:
                    self._on_exception(self.exception)  # While the folder is as the function left it.
                reply.set_exception(failure)

        self._inbox.put(request)
        try:
            return await asyncio.wrap_future(reply)
        finally:
            cancelled.set()


def _own_process_target(task: TaskDefinition) -> str | None:
    """For a task that wants a fresh process, and that another process can import."""
    module = sys.modules.get(task.fn.__module__)
    if not task.fresh_process or module is None or module.__name__ == "__main__":
        return None
    file, is_there = getattr(module, "__file__", None), getattr(module, task.fn.__name__, None) is task.fn
    return f"{file}:{task.name}" if file and is_there else None
