"""The Store port on this machine. Each operation is one SQLite transaction, so the fence is always hard."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection, Mapping, Sequence
from pathlib import Path
from sqlite3 import Connection
from typing import TypeVar

from perago_runtime.backends.embedded.blobs import Blobs
from perago_runtime.backends.embedded.database import Database
from perago_runtime.backends.embedded.formats import MIGRATIONS
from perago_runtime.backends.embedded.tables import LOCAL, Tables
from perago_runtime.ports.names import Location, check_repository
from perago_runtime.ports.stamp import EXPECTED_HEAD
from perago_runtime.ports.store import (
    Commit,
    CommitId,
    Difference,
    Entry,
    LocalFile,
    MergeRefused,
    StaleHead,
)
from perago_runtime.threads import on_disk

T = TypeVar("T")

_LOG_PAGE = 100


class EmbeddedStore:
    def __init__(self, home: Path, *, durable: bool = True) -> None:
        self._database = Database(home / "store.db", MIGRATIONS, durable=durable)
        self._blobs = Blobs(home / "objects", durable=durable)

    def repository(self, name: str) -> EmbeddedRepository:
        check_repository(name)
        return EmbeddedRepository(name, self._database, self._blobs)

    async def create(self, location: Location) -> None:
        """Make the repository, and the branch from its `main`, where they do not exist."""

        def create(connection: Connection) -> None:
            tables = Tables(connection, location.repository)
            tables.open(create=True)
            tables.add_branch(location.branch, tables.head("main"))

        await self._database.transact(create)

    async def check(self) -> str:
        return await self._database.transact(lambda _: f"embedded, format {len(MIGRATIONS)}")

    async def close(self) -> None:
        self._database.close()


class EmbeddedRepository:
    always_fenced = True

    def __init__(self, name: str, database: Database, blobs: Blobs) -> None:
        self.name = name
        self._database = database
        self._blobs = blobs

    def address(self, commit: CommitId, path: str) -> None:
        return None

    async def head(self, branch: str) -> CommitId:
        return await self._do(lambda tables: tables.head(branch))

    async def resolve(self, ref: str) -> Commit:
        return await self._do(lambda tables: tables.resolve(ref))

    async def is_tag(self, name: str) -> bool:
        return False  # This store has no tags.

    async def log(self, start: CommitId, *, stop_at: CommitId | None = None) -> AsyncGenerator[Commit, None]:
        def page(tables: Tables) -> list[Commit]:
            commits = [tables.commit(start)]
            while len(commits) < _LOG_PAGE and commits[-1].parents and commits[-1].id != stop_at:
                commits.append(tables.commit(commits[-1].parents[0]))
            return commits

        while True:
            for commit in await self._do(page):
                yield commit
            if commit.id == stop_at or not commit.parents:
                return
            start = commit.parents[0]

    async def touching(self, commits: Sequence[Commit], prefix: str) -> set[CommitId]:
        def changes(tables: Tables, commit: Commit) -> bool:
            return any(
                tables.trees.diff(tables.tree(p), tables.tree(commit.id), prefix) for p in commit.parents
            )

        return await self._do(lambda tables: {commit.id for commit in commits if changes(tables, commit)})

    async def entries(self, commit: CommitId, prefix: str = "") -> AsyncGenerator[Entry, None]:
        for entry in await self._do(lambda tables: list(tables.trees.entries(tables.tree(commit), prefix))):
            yield entry

    async def diff(self, old: CommitId, new: CommitId, prefix: str = "") -> AsyncGenerator[Difference, None]:
        for difference in await self._do(
            lambda tables: tables.trees.diff(tables.tree(old), tables.tree(new), prefix)
        ):
            yield difference

    async def read(self, commit: CommitId, key: str, *, limit: int) -> bytes:
        entry = await self._do(lambda tables: tables.find(commit, key))
        return await asyncio.to_thread(self._blobs.read, entry, limit)

    async def download(self, commit: CommitId, files: Mapping[str, Entry]) -> None:
        await on_disk(self._blobs.copy_out, files)

    async def upload(self, branch: str, files: Mapping[str, LocalFile | bytes]) -> dict[str, str]:
        entries = await on_disk(self._blobs.put, files)
        await self._do(lambda tables: tables.stage(branch, entries.items()))
        return {key: entry.checksum for key, entry in entries.items()}

    async def copy(self, source: CommitId, keys: Collection[str], branch: str) -> None:
        await self._do(lambda tables: tables.stage(branch, ((key, tables.find(source, key)) for key in keys)))

    async def delete(self, branch: str, keys: Collection[str]) -> None:
        await self._do(lambda tables: tables.stage(branch, ((key, None) for key in keys)))

    async def commit(self, branch: str, message: str, metadata: Mapping[str, str] | None = None) -> CommitId:
        def commit(tables: Tables) -> CommitId:
            tables.check_writable(branch)
            tree = tables.trees.changed(tables.tree(tables.head(branch)), tables.staged(branch))
            tables.unstage(branch)
            return tables.advance(branch, tree, message, metadata or {})

        return await self._do(commit)

    async def merge(
        self, source: CommitId, branch: str, message: str, metadata: Mapping[str, str]
    ) -> CommitId:
        def merge(tables: Tables) -> CommitId:
            head, target = tables.head(branch), f"{self.name}/{branch}"
            if metadata.get(EXPECTED_HEAD, head) != head:
                raise StaleHead(f"The head of {target} is not the one that this merge was made for.")
            if tables.staged(branch):
                raise MergeRefused(f"{target} has uncommitted changes. Nothing was published.")
            ancestor = tables.commit(source)
            while ancestor.id != head:
                if not ancestor.parents:
                    raise MergeRefused(
                        f"The embedded store merges only what descends from the head of {target}."
                    )
                ancestor = tables.commit(ancestor.parents[0])
            return tables.advance(branch, tables.tree(source), message, metadata)

        return await self._do(merge)

    async def create_branch(self, name: str, source: CommitId, *, hidden: bool = True) -> None:
        await self._do(lambda tables: tables.add_branch(name, tables.commit(source).id))

    async def delete_branch(self, name: str) -> None:
        def delete(tables: Tables) -> None:
            tables.unstage(name)
            tables.sql("DELETE FROM branches WHERE repository = :1 AND name = :2", name)

        await self._do(delete)

    async def branches(self, prefix: str = "") -> AsyncGenerator[str, None]:
        query = "SELECT name FROM branches WHERE repository = :1 ORDER BY name"
        for (name,) in await self._do(lambda tables: tables.sql(query).fetchall()):
            if name.startswith(prefix):
                yield name

    async def is_protected(self, branch: str) -> bool:
        return await self._do(lambda tables: tables.is_protected(branch))

    async def protect(self, branch: str) -> bool:
        statement = "INSERT OR IGNORE INTO protected VALUES (:1, :2)"
        return await self._do(lambda tables: tables.sql(statement, branch).rowcount == 1)

    async def _do(self, work: Callable[[Tables], T]) -> T:
        def run(connection: Connection) -> T:
            tables = Tables(connection, self.name)
            tables.open(create=self.name == LOCAL)
            return work(tables)

        return await self._database.transact(run)
