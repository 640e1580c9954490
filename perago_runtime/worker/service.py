"""A worker as a long-lived process: telemetry, health, start-up, signals and the exit."""

from __future__ import annotations

import asyncio
import gc
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from perago_runtime import __version__
from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.declaring.specs import MetricSpec
from perago_runtime.backends.choose import Backends
from perago_runtime.errors import PeragoError
from perago_runtime.execution.pool import STOP_SECONDS, Children
from perago_runtime.ports.clock import together
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery, Json
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.protocol.job import Job, Services
from perago_runtime.settings import Settings
from perago_runtime.telemetry.exports import Exports
from perago_runtime.telemetry.log_format import Style, log_to_stderr
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.worker import startup
from perago_runtime.worker.breaker import Breaker
from perago_runtime.worker.health import Health, listening
from perago_runtime.worker.worker import Worker

if TYPE_CHECKING:
    from perago_runtime.telemetry.otel.providers import Telemetry

T = TypeVar("T")

SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Census(Protocol):
    def served(self, delivery: Delivery) -> None: ...

    async def keep(self) -> None: ...


class Service:
    """Enter it before a child imports the tasks, which can take long: probes are answered from then on."""

    def __init__(self, settings: Settings, listen: str | None) -> None:
        self._settings = settings
        self._listen = listen
        self._health = Health()
        self._stack = ExitStack()
        self._telemetry: Telemetry | None = None
        self._observe: Callable[[Delivery | None], Observer] = LogObserver
        self._exit_code: int | None = None
        self._was_signalled = False

    def __enter__(self) -> Self:
        # Nothing is under way yet. Without a handler, process 1 of a container would ignore the signal.
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
        log_to_stderr(_log_style(self._settings), self._settings.log_level)
        for warning in self._settings.warnings:
            self.observer.event("setting_ignored", cause=warning)
        with ExitStack() as stack:
            self._start_telemetry(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        if self._exit_code is not None:
            self.observer.event("stopped")

    @property
    def observer(self) -> Observer:
        return self._observe(None)

    async def unless_stopped(self, step: Coroutine[Any, Any, T]) -> T | None:
        """A step of starting, which a signal cuts short."""
        starting = asyncio.create_task(step)
        self._on_signal(lambda _: self._give_up(starting))
        if self._exit_code is not None:
            starting.cancel()
        await asyncio.wait([starting])
        return starting.result() if self._exit_code is None else None

    async def serve(
        self,
        jobs: Mapping[str, Job],
        tasks: Sequence[TaskOutline],
        *,
        backends: Backends,
        services: Services,
        children: Children,
        slots: int,
        domain: str | None,
        census: Census,
    ) -> int:
        """Work until a signal, and return the exit code. `tasks` are the jobs that run in `children`."""

        async def start_up() -> dict[str, Json]:
            return await together(startup.check_servers(backends, jobs), children.warm_up(slots))

        if (registered := await self.unless_stopped(start_up())) is None:
            return 0
        startup.warn_of_differences(tasks, registered, self.observer)
        if meters := self._telemetry and self._telemetry.meters:
            specs = dict.fromkeys(jobs, MetricSpec()) | {task.name: task.metrics for task in tasks}
            meters.declare(specs, slots)

        breaker = Breaker(backends, self.observer) if startup.uses_store(jobs) else None
        worker = Worker(
            jobs,
            replace(services, store_is_down=breaker.is_outage) if breaker else services,
            slots=slots,
            domain=domain,
            observe=self._observe,
            long_poll=startup.long_poll_for(registered.values()),
            capacity=lambda: children.size,
            breaker=breaker,
            on_served=census.served if meters else lambda _: None,
        )
        self._health.why_not_ready = lambda: children.problem
        self._on_signal(lambda number: self._drain(number, worker, children, _notice(jobs)))
        children.on_other_code = lambda error: self._give_way(error, worker, children)
        async with asyncio.TaskGroup() as group:
            chores = [group.create_task(self._health.beat())]
            chores += [group.create_task(breaker.watch())] if breaker else []
            chores += [group.create_task(census.keep())] if meters else []
            about = {"domain": domain, "worker": worker.name, "version": __version__}
            gc.freeze()  # Or each full collection would walk every module, and hold up an attempt.
            self.observer.event("ready", tasks=", ".join(jobs), slots=slots, **about)
            await worker.serve()
            for chore in chores:
                chore.cancel()
        return self._exit_code or 0

    def _start_telemetry(self, stack: ExitStack) -> None:
        exports = Exports.read(self._settings.otel)
        if not (self._listen is not None or exports.traces or exports.metrics):
            return
        from perago_runtime.telemetry.otel.providers import Telemetry

        with _in_environment(self._settings.otel):
            self._telemetry = telemetry = Telemetry(exports, serves_page=self._listen is not None)
        self._observe = telemetry.observe
        stack.callback(telemetry.close)
        if self._listen is not None and telemetry.page:
            address = stack.enter_context(listening(self._listen, self._health, telemetry.page.render))
            self.observer.event("listening", address=address)

    def _give_up(self, starting: asyncio.Task[Any]) -> None:
        self._exit_code = 0
        starting.cancel()

    def _drain(self, number: signal.Signals, worker: Worker, children: Children, notice: float) -> None:
        self._health.why_not_ready = lambda: "draining"
        if not self._was_signalled:
            self._was_signalled, self._exit_code = True, self._exit_code or 0
            self.observer.event("draining", signal=number.name)
            children.wind_down(notice)
            worker.drain()
        else:
            self._exit_code = 128 + number
            self.observer.event("stopping", signal=number.name)
            children.wind_down(0.0)
            worker.stop(hand_back=True)

    def _give_way(self, error: PeragoError, worker: Worker, children: Children) -> None:
        """The code on the disk is no longer the worker's. The exit code has a supervisor start a new one."""
        if self._exit_code is None:
            self._exit_code = 1
            self._health.why_not_ready = error.describe
            self.observer.event("code_changed", cause=error.reason)
            children.wind_down(STOP_SECONDS)
            worker.drain(unhurried=True)

    def _on_signal(self, handle: Callable[[signal.Signals], object]) -> None:
        for number in SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, handle, number)


@contextmanager
def _in_environment(variables: Mapping[str, str]) -> Iterator[None]:
    """The SDK reads only the environment. What comes from `.env` must not stay there for functions to see."""
    added = {name: value for name, value in variables.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _log_style(settings: Settings) -> Style:
    if settings.log_format == "auto":
        return "text" if sys.stderr.isatty() else "json"
    return settings.log_format


def _notice(jobs: Mapping[str, Job]) -> float:
    """A draining attempt keeps the end of its grace for handing back. Its function may use half of that."""
    budgets = [job.budget or PublishBudget() for job in jobs.values()]
    return min(
        min(budget.worker_shutdown_grace_seconds / 10, budget.conductor_completion_timeout_seconds / 2)
        for budget in budgets
    )
