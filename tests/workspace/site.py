"""A repository and a workspace root, with attempts that are plain functions in this process."""

import inspect
import os
import uuid
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.workspace.folders import Folders
from perago_runtime.workspace.sending import sending


def tree(folder):
    """Every file's bytes, by path."""
    return {
        os.path.relpath(path := os.path.join(parent, name), folder): Path(path).read_bytes()
        for parent, _, names in os.walk(folder)
        for name in names
    }


def write(folder, files):
    for path, data in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(data)


class Spy:
    """A repository that notes which keys were moved."""

    def __init__(self, repository):
        self.real = repository
        self.downloaded, self.uploaded = [], []

    def __getattr__(self, name):
        return getattr(self.real, name)

    async def download(self, commit, files):
        self.downloaded += [entry.key for entry in files.values()]
        await self.real.download(commit, files)

    async def upload(self, branch, files):
        self.uploaded += files
        await self.real.upload(branch, files)


@dataclass
class Seen(Observer):
    """What one attempt saw and did."""

    repository: Spy
    source: Source
    folder: object = None
    input: dict = field(default_factory=dict)
    events: dict = field(default_factory=dict)
    commit: str = ""

    def event(self, name, **fields):
        self.events[name] = fields

    @property
    def path(self):
        return self.folder.path

    @property
    def downloaded(self):
        return sorted(self.repository.downloaded)

    @property
    def uploaded(self):
        return sorted(self.repository.uploaded)

    @property
    def changed_nothing(self):
        return self.commit == self.source.commit

    async def publish(self):
        edits = await self.folder.changes()
        self.commit = await publish_unattended(self.source, edits, fence=HeadFence("soft"), observer=self)


class Site:
    def __init__(self, repository, root):
        self.repository = repository
        self.root = root
        self.folders = Folders(root)

    async def head(self):
        return await self.repository.head("main")

    async def commit(self, files):
        """As another writer would. A file given as None is deleted."""
        repository, branch = self.repository, f"other-{uuid.uuid4().hex}"
        await repository.create_branch(branch, await self.head())
        await repository.upload(branch, {key: data for key, data in files.items() if data is not None})
        await repository.delete(branch, [key for key, data in files.items() if data is None])
        return await repository.merge(await repository.commit(branch, "Other"), "main", "Other", {})

    async def entries(self):
        return {entry.key: entry async for entry in self.repository.entries(await self.head())}

    async def files(self):
        head = await self.head()
        return {key: await self.repository.read(head, key, limit=2**30) for key in await self.entries()}

    async def source(self, repository=None, ref=None):
        return Source(
            repository or self.repository, Location(self.repository.name, "main"), ref or await self.head()
        )

    @asynccontextmanager
    async def opened(self, *, ref=None, through=Spy, **spec):
        spy = through(self.repository)
        seen = Seen(spy, await self.source(spy, ref))
        async with self.folders.filled(seen.source, WorkspaceSpec(**spec), seen) as seen.folder:
            seen.input = tree(seen.path)
            yield seen

    async def attempt(self, function=lambda path: None, **options):
        async with self.opened(**options) as seen:
            if inspect.isawaitable(result := function(seen.path)):
                await result
            await seen.publish()
        return seen

    def in_use(self):
        return os.listdir(self.root / "attempts")

    def cached(self):
        """The folders of files in the cache, oldest first."""
        slots = sorted((self.root / "cache").iterdir(), key=lambda slot: int(slot.name.split(".")[2]))
        return [slot / "files" for slot in slots]


async def additions(*arguments, **options):
    return (await sending(*arguments, **options)).edits
