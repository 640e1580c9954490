"""Starting a task or a workflow from Python, and following it."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from perago_runtime.authoring.codecs.values import ParamsCodec
from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.authoring.declaring.workflow import Workflow
from perago_runtime.backends.choose import Backends
from perago_runtime.ports.wishes import Wishes
from perago_runtime.settings import Settings, load_settings
from perago_runtime.threads import SideLoop
from perago_runtime.workflows.runs.status import RunStatus, status_of, wait_for
from perago_runtime.workflows.steering import control, retrying
from perago_runtime.workflows.steering.program import (
    check_params_of,
    forced,
    location_for,
    params_of,
    program_for,
    start_registered,
)
from perago_runtime.workflows.steering.signals import send_signal

T = TypeVar("T")


@dataclass(frozen=True)
class RunHandle:
    """A run that was submitted. It holds no connection, and the run goes on without it.

    Its methods block. They work where an event loop is running, as in a notebook; async code that must not
    stall calls them through `asyncio.to_thread`.
    """

    id: str
    _settings: Settings = field(repr=False)

    def status(self) -> RunStatus:
        """How it stands now. The attributes are the keys of `perago status ID --json`."""
        return _call(self._settings, lambda backends: status_of(backends.orchestrator, self.id))

    def wait(self, timeout: float | None = None) -> RunStatus:
        """Wait until it has ended, with its rollback and follow-ups. Look at `state` for how.

        Raises:
            TimeoutError: `timeout` seconds have passed. The run goes on.
        """

        async def wait(backends: Backends) -> RunStatus:
            try:
                return await asyncio.wait_for(wait_for(backends.orchestrator, self.id), timeout)
            except TimeoutError:
                raise TimeoutError(f"Run {self.id} has not ended within {timeout:g} s.") from None

        return _call(self._settings, wait)

    def signal(self, name: str, data: object = None, *, timeout: float | None = None) -> None:
        """Send a signal with a dict or a model. It waits until the run is ready for it, or raises."""
        wire = ParamsCodec().encode(data)
        _call(self._settings, lambda b: send_signal(b.orchestrator, self.id, name, wire, timeout=timeout))

    def cancel(self) -> None:
        """Stop it, and have its steps compensated. `wait` waits for that."""
        _call(self._settings, lambda backends: control.cancel(backends.orchestrator, self.id))

    def retry(self, *, skip: Sequence[str] = ()) -> None:
        """As `perago retry`."""
        _call(self._settings, lambda b: retrying.retry(b.orchestrator, b, self.id, skip=skip))


def submit(
    task_or_workflow: Callable[..., Any] | Workflow,
    params: object = None,
    *,
    on: str | None = None,
    ref: str | None = None,
    domain: str | None = None,
    force: bool | Sequence[str] = False,
    allow_empty: bool = False,
    key: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> RunHandle:
    """Start a registered task or workflow, for the workers to run.

    Args:
        task_or_workflow: A task's function, or a `Workflow`.
        params: A dict, or an instance of its params type.
        on: The `repository/branch` to work on, if it takes a folder.
        ref: The commit or tag to start from. It defaults to the head.
        domain: A Conductor task domain.
        force: Run derived steps and parts even if they are up to date: all of them, or those of these steps.
        allow_empty: Let a map whose pattern matches nothing remove the files of all its earlier parts.
        key: There is one run for a workflow and a key. To submit again, even at the same moment, gives that.
        labels: Text that each step sees as `TaskContext.labels`, and that its commits carry as metadata.

    Raises:
        TaskInputError: The params do not fit. Nothing was started.
        PeragoError: With the code `key_conflict`, if the key's run has other params or another location.
    """
    what = task_or_workflow if isinstance(task_or_workflow, Workflow) else definition_of(task_or_workflow)
    program, given, settings = program_for(what), params_of(what).encode(params), load_settings()
    fields = check_params_of(what, given).values
    steps = () if isinstance(force, bool) else [force] if isinstance(force, str) else force
    wishes = Wishes(
        forced(program, force is True, steps), allow_empty, {}, key, labels or {}, fields
    ).checked()
    location = location_for(program, on, ref, needs_on=settings.conductor_url is not None)

    def start(backends: Backends) -> Awaitable[str]:
        return start_registered(
            program, backends.orchestrator, backends, given, location, ref=ref, domain=domain, wishes=wishes
        )

    return RunHandle(_call(settings, start), settings)


def _call(settings: Settings, work: Callable[[Backends], Awaitable[T]]) -> T:
    async def connected() -> T:
        async with Backends(settings) as backends:
            return await work(backends)

    with SideLoop() as loop:
        return loop.call(connected())
