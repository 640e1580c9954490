"""An event loop whose clock jumps to the next timer, and which can stop a process as SIGSTOP does."""

import asyncio
import heapq
from contextvars import Context, ContextVar, copy_context
from itertools import count

PROCESS = ContextVar("process", default=None)
"""Whose code is running: something with `paused_until`, or None for the servers and the test."""

MAX_STEPS = 1_000_000


class Timer:
    __slots__ = ("args", "callback", "context")

    def __init__(self, callback, args, context):
        self.callback, self.args, self.context = callback, args, context

    def cancel(self):
        self.callback = None


class VirtualLoop(asyncio.AbstractEventLoop):
    """Callbacks that are due together run in the order in which they were set, so a run repeats exactly."""

    def __init__(self):
        self._now = 0.0
        self._timers = []
        self._order = count()
        self._outside = Context()
        self._errors = []

    def time(self):
        return self._now

    def call_at(self, when, callback, *args, context=None):
        timer = Timer(callback, args, copy_context() if context is None else context)
        heapq.heappush(self._timers, (max(when, self._now), next(self._order), timer))
        return timer

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self._now + delay, callback, *args, context=context)

    def call_soon(self, callback, *args, context=None):
        timer = Timer(callback, args, copy_context() if context is None else context)
        heapq.heappush(self._timers, (self._now, next(self._order), timer))
        return timer

    def outside(self, delay, callback, *args):
        """Like `call_later`, but in no process, so that no pause holds it up."""
        heapq.heappush(
            self._timers, (self._now + delay, next(self._order), Timer(callback, args, self._outside))
        )

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, *, name=None, context=None):
        return asyncio.Task(coro, loop=self, name=name, context=context)

    def get_debug(self):
        return False

    def call_exception_handler(self, context):
        self._errors.append(context.get("exception") or AssertionError(context["message"]))

    def run(self, main):
        """Run until nothing at all is left to happen, and return what `main` returned."""
        asyncio._set_running_loop(self)
        try:
            task = self.create_task(main)
            for _ in range(MAX_STEPS):
                if not self._timers:
                    break
                self._step()
            else:
                raise AssertionError("The simulation never came to rest.")
        finally:
            asyncio._set_running_loop(None)
        assert task.done(), "Deadlock: something waits for what will never happen."
        if self._errors:
            raise self._errors[0]
        return task.result()

    def _step(self):
        when, _, timer = heapq.heappop(self._timers)
        if timer.callback is None:
            return
        self._now = when
        process = timer.context.get(PROCESS)
        if process is not None and process.paused_until > when:
            heapq.heappush(self._timers, (process.paused_until, next(self._order), timer))
        else:
            timer.context.run(timer.callback, *timer.args)
