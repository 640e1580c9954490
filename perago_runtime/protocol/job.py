"""The part of an attempt that the protocol leaves to others: making the product."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Protocol

from perago_runtime.authoring.controls import PublishBudget
from perago_runtime.authoring.specs import WorkspaceSpec
from perago_runtime.protocol.classify import Intent
from perago_runtime.protocol.directions import Directions
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.orchestrator import Delivery, Json, Run
from perago_runtime.protocol.publish import Product, Publisher
from perago_runtime.protocol.source import Source


@dataclass(frozen=True, slots=True)
class Assignment:
    delivery: Delivery
    run: Run
    params: Json
    source: Source | None
    """None for a task without a folder."""
    cleanup: AsyncExitStack
    """Unwinds after the report. The product's files must last until then."""
    observer: Observer
    directions: Directions = field(default_factory=Directions)
    publisher: Callable[[Assignment, Source, Callable[[Intent], Intent]], Publisher] | None = None
    """For a job with no folder: publishes under this attempt's fences, with the intent amended."""
    on_failure: list[Callable[[], Awaitable[None]]] = field(default_factory=list)
    """What a job puts here is done before a failure is reported. It must not raise."""


class Job(Protocol):
    @property
    def workspace(self) -> WorkspaceSpec | None: ...

    @property
    def uses_store(self) -> bool:
        """Whether it cannot work while the store is down. A job with no folder of its own may need it too."""

    @property
    def budget(self) -> PublishBudget | None: ...

    @property
    def code(self) -> str | None:
        """The digest of the source that it runs, for the stamp."""

    async def validate(self, params: Json) -> None:
        """Raise `TaskInputError` for params that cannot work, before any file is moved."""

    async def produce(self, assignment: Assignment) -> Product:
        """Fill the folder and run the function. Cancellation must stop the function."""
