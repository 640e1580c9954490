"""Which back end serves a command: the server that is configured, else the embedded one.

A server's is imported only when it is first needed, so that a command starts sooner.
"""

from __future__ import annotations

from functools import cached_property
from typing import Self

from perago_runtime.backends.embedded.orchestrator import EmbeddedOrchestrator
from perago_runtime.backends.embedded.store import EmbeddedStore
from perago_runtime.backends.embedded.tables import LOCAL
from perago_runtime.ports.orchestrator import Orchestrator
from perago_runtime.ports.store import Repository, Store
from perago_runtime.settings import Settings


class Backends:
    """Also a `Store`, which sends the repository `local` to the embedded one whatever is configured."""

    def __init__(self, settings: Settings, *, embedded: bool = False) -> None:
        self.settings = settings
        self.lakefs_url = None if embedded else settings.lakefs_url
        self.conductor_url = None if embedded else settings.conductor_url
        self.embedded_store = EmbeddedStore(settings.home)
        self.embedded_orchestrator = EmbeddedOrchestrator(settings.home)
        self._opened: list[Store | Orchestrator] = [self.embedded_store, self.embedded_orchestrator]

    @cached_property
    def orchestrator(self) -> Orchestrator:
        if self.conductor_url is None:
            return self.embedded_orchestrator
        from perago_runtime.backends.conductor.orchestrator import ConductorOrchestrator

        self._opened.append(orchestrator := ConductorOrchestrator(self.conductor_url, self.settings))
        return orchestrator

    @cached_property
    def _store(self) -> Store:
        if self.lakefs_url is None:
            return self.embedded_store
        from perago_runtime.backends.lakefs.store import LakeFSStore

        self._opened.append(store := LakeFSStore(self.lakefs_url, self.settings))
        return store

    def is_embedded(self, repository: str) -> bool:
        return repository == LOCAL or self.lakefs_url is None

    def repository(self, name: str) -> Repository:
        return (self.embedded_store if self.is_embedded(name) else self._store).repository(name)

    def orchestrator_for(self, repository: str) -> Orchestrator | None:
        """Who would know about the runs that write to a repository, if anybody."""
        if self.is_embedded(repository):
            return self.embedded_orchestrator
        return self.orchestrator if self.conductor_url else None

    async def check(self) -> str:
        return await self._store.check()

    async def close(self) -> None:
        for backend in self._opened:
            await backend.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
