"""A store, an orchestrator and folders that last for one test run."""

from __future__ import annotations

import hashlib
import os
import tempfile
import uuid
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from perago_runtime.authoring.metrics import Measurement
from perago_runtime.authoring.places.area import Area
from perago_runtime.backends.embedded.store import EmbeddedStore
from perago_runtime.errors import UsageError
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery
from perago_runtime.ports.store import CommitId, LocalFile, Repository
from perago_runtime.protocol.derived.inputs import repository_of
from perago_runtime.protocol.job import Services
from perago_runtime.protocol.source import Source
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.testing.faults import Fault, orchestrator_with
from perago_runtime.upkeep.history import HistoryEntry, read_history
from perago_runtime.workflows.steering.program import NO_DELAYS
from perago_runtime.workspace.folders import Folders
from perago_runtime.workspace.sending import sending

Files: TypeAlias = "Mapping[str, bytes | str | None] | str | os.PathLike[str]"
"""Contents by path, or a folder to copy. None removes a file that an earlier run left."""

State: TypeAlias = dict[str | None, dict[str, tuple[bytes, bool]]]
"""Of the run's own branch and of each pin: every object's bytes, and whether it is executable."""

MAIN = Location("local", "main")
TIMELESS = NO_DELAYS | {"timeoutSeconds": 0, "totalTimeoutSeconds": 0}
"""For every TaskDef. No hard timeouts, since a person may be standing at a breakpoint."""


class Recorder(LogObserver):
    def __init__(self, delivery: Delivery | None, metrics: list[Measurement]) -> None:
        super().__init__(delivery)
        self._metrics = metrics

    def event(self, name: str, **fields: object) -> None:
        if isinstance(measurement := fields.get("measurement"), Measurement):
            self._metrics.append(measurement)
        else:
            super().event(name, **fields)


@dataclass(frozen=True)
class Sandbox:
    home: Path
    store: EmbeddedStore
    services: Services
    folders: Folders
    repository: Repository
    metrics: list[Measurement] = field(default_factory=list)

    def observe(self, delivery: Delivery | None) -> Observer:
        return Recorder(delivery, self.metrics)

    async def seed(self, files: Files | None, prefix: str, location: Location = MAIN) -> CommitId:
        """Commit the input under a key prefix."""
        await self.store.create(location)
        repository, writes, gone = (
            self.store.repository(location.repository),
            dict[str, LocalFile | bytes](),
            [],
        )
        if files is None or isinstance(files, Mapping):
            gone = [prefix + path for path, data in (files or {}).items() if data is None]
            writes = {
                prefix + path: _bytes(path, data) for path, data in (files or {}).items() if data is not None
            }
        elif Path(files).is_dir():
            empty = Source(repository, location, await repository.head(location.branch))
            writes = dict((await sending(Path(files), empty, prefix)).edits.writes)
        else:
            raise UsageError(
                f"files={os.fspath(files)!r} is not a folder. Give one, or a dict of contents by path."
            )
        await repository.delete(location.branch, gone)
        await repository.upload(location.branch, writes)
        return await repository.commit(location.branch, "The test's input")

    async def pinned(self, pin: str, files: Files | None, prefix: str) -> dict[str, str]:
        """The same for an input that is read from elsewhere. Returns the run's pin."""
        return {pin: await self.seed(files, prefix, _location_of(pin))}

    async def state(self, pins: Iterable[str]) -> State:
        found: State = {}
        for pin in (None, *pins):
            repository = self.store.repository((location := _location_of(pin)).repository)
            head = await repository.head(location.branch)
            # Under other names, because a test may well give a key that cannot be a file.
            copies = {str(self.home / uuid.uuid4().hex): entry async for entry in repository.entries(head)}
            await repository.download(head, copies)
            found[pin] = {e.key: (Path(path).read_bytes(), e.executable) for path, e in copies.items()}
        return found

    async def restore(self, state: State) -> dict[str, str]:
        """Returns the pins."""
        for pin, files in state.items():
            await self.store.create(location := _location_of(pin))
            writes: dict[str, LocalFile | bytes] = {}
            for key, (data, is_executable) in files.items():
                (copy := self.home / uuid.uuid4().hex).write_bytes(data)
                writes[key] = LocalFile(str(copy), len(data), is_executable)
            await self.store.repository(location.repository).upload(location.branch, writes)
        commits = {pin: await self.seed(None, "", _location_of(pin)) for pin in state}
        return {pin: commit for pin, commit in commits.items() if pin}

    async def commits(self) -> list[HistoryEntry]:
        """Those that tasks made, newest first."""
        head = await self.repository.head(MAIN.branch)
        entries = read_history(self.repository, head, self.services.orchestrator, Observer())
        return [entry async for entry in entries if entry.state != "external"]


@asynccontextmanager
async def sandbox(fault: Fault | None) -> AsyncIterator[Sandbox]:
    with tempfile.TemporaryDirectory(prefix="perago-test-") as folder:
        home = Path(folder)
        store, orchestrator = (
            EmbeddedStore(home, durable=False),
            orchestrator_with(fault)(home, durable=False),
        )
        try:
            yield Sandbox(
                home,
                store,
                Services(store, orchestrator),
                Folders(home / "folders", cache_size=0),
                store.repository(MAIN.repository),
            )
        finally:
            await store.close()
            await orchestrator.close()


def visible(state: State, prefix: str = "") -> dict[str, bytes]:
    files = ((key, data) for key, (data, _) in state[None].items() if not key.endswith("/"))
    return {key.removeprefix(prefix): data for key, data in files if key in Area(prefix)}


def _location_of(pin: str | None) -> Location:
    return Location(repository_of(pin, MAIN), hashlib.sha256(pin.encode()).hexdigest()) if pin else MAIN


def _bytes(path: str, data: object) -> bytes:
    if isinstance(data, str | bytes):
        return data.encode() if isinstance(data, str) else data
    raise UsageError(f"files[{path!r}] must be str or bytes, not {type(data).__name__}.")
