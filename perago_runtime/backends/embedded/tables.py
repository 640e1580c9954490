"""One repository's view of the embedded store's tables, inside a transaction."""

from __future__ import annotations

import getpass
import hashlib
import json
import re
import sqlite3
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from perago_runtime.backends.embedded.trees import Trees, as_entry, as_fields
from perago_runtime.errors import NotFound, Rejected
from perago_runtime.ports.names import MAX_KEY_BYTES, check_branch
from perago_runtime.ports.store import Commit, CommitId, Entry

LOCAL = "local"
"""The repository that is always embedded, and is made at its first use."""

_HEAD = "SELECT head FROM branches WHERE repository = :1 AND name = :2"


class Tables:
    def __init__(self, connection: sqlite3.Connection, repository: str) -> None:
        self._connection = connection
        self._repository = repository
        self.trees = Trees(connection)

    def sql(self, statement: str, *values: object) -> sqlite3.Cursor:
        """`:1` is the repository, and `values` follow. Early Python 3.12 warns wrongly about `?1`."""
        named = {str(number): value for number, value in enumerate((self._repository, *values), start=1)}
        return self._connection.execute(statement, named)

    def open(self, *, create: bool) -> None:
        if self.sql("SELECT 1 FROM branches WHERE repository = :1").fetchone():
            return
        if not create:
            raise NotFound(
                f"The embedded store has no repository {self._repository!r}. To reach lakeFS, set "
                f"LAKECTL_SERVER_ENDPOINT_URL and its keys. "
                f"To create it here, run `perago prepare {self._repository}/main`."
            )
        self.add_branch("main", self._add_commit(None, self.trees.empty(), "Repository created", {}))

    def head(self, branch: str) -> CommitId:
        check_branch(branch)
        if row := self.sql(_HEAD, branch).fetchone():
            return CommitId(row[0])
        raise NotFound(
            f"The embedded store has no branch {branch!r} in {self._repository}. "
            f"Check the name, or create it with `perago prepare {self._repository}/{branch}`."
        )

    def add_branch(self, name: str, head: CommitId) -> None:
        check_branch(name)
        self.sql("INSERT OR IGNORE INTO branches VALUES (:1, :2, :3)", name, head)

    def resolve(self, ref: str) -> Commit:
        rows = self.sql(_HEAD, ref).fetchall()
        if not rows and re.fullmatch("[0-9a-f]+", ref):
            query = "SELECT id FROM commits WHERE repository = :1 AND id >= :2 AND id < :2 || 'g' LIMIT 2"
            rows = self.sql(query, ref).fetchall()
        if len(rows) != 1:
            raise NotFound(
                f"The embedded store cannot find ref {ref!r} in {self._repository}. "
                "Name a branch, or enough of a commit id to tell it from the others."
            )
        return self.commit(rows[0][0])

    def commit(self, id: CommitId) -> Commit:
        parent, message, committer, created, metadata = self._row(
            "parent, message, committer, created, metadata", id
        )
        return Commit(id, (parent,) if parent else (), message, committer, created, json.loads(metadata))

    def tree(self, commit: CommitId) -> str:
        return str(self._row("tree", commit)[0])

    def find(self, commit: CommitId, key: str) -> Entry:
        if entry := self.trees.find(self.tree(commit), key):
            return entry
        raise NotFound(f"The embedded store cannot find {key!r} in {self._repository}.")

    def is_protected(self, branch: str) -> bool:
        query = "SELECT 1 FROM protected WHERE repository = :1 AND branch = :2"
        return bool(self.sql(query, branch).fetchone())

    def check_writable(self, branch: str) -> None:
        self.head(branch)
        if self.is_protected(branch):
            raise Rejected(f"{self._repository}/{branch} is protected, and takes only merges.")

    def stage(self, branch: str, changes: Iterable[tuple[str, Entry | None]]) -> None:
        self.check_writable(branch)
        now = round(time.time(), 6)  # One for all, or files that were written together would look stale.
        for key, entry in changes:
            if not 1 <= len(key.encode()) <= MAX_KEY_BYTES:
                raise Rejected(f"The key {key[:80]!r} must have 1 to {MAX_KEY_BYTES} bytes.")
            fields = entry and json.dumps(as_fields(replace(entry, modified=now)))
            self.sql("INSERT OR REPLACE INTO staged VALUES (:1, :2, :3, :4)", branch, key, fields)

    def staged(self, branch: str) -> dict[str, Entry | None]:
        rows = self.sql("SELECT key, entry FROM staged WHERE repository = :1 AND branch = :2", branch)
        return {key: as_entry(key, json.loads(fields)) if fields else None for key, fields in rows}

    def unstage(self, branch: str) -> None:
        self.sql("DELETE FROM staged WHERE repository = :1 AND branch = :2", branch)

    def advance(self, branch: str, tree: str, message: str, metadata: Mapping[str, str]) -> CommitId:
        commit = self._add_commit(self.head(branch), tree, message, metadata)
        self.sql("UPDATE branches SET head = :3 WHERE repository = :1 AND name = :2", branch, commit)
        return commit

    def _add_commit(
        self, parent: CommitId | None, tree: str, message: str, metadata: Mapping[str, str]
    ) -> CommitId:
        values = (parent, tree, message, _user(), int(time.time()), json.dumps(dict(metadata)))
        id = CommitId(hashlib.sha256(json.dumps(values).encode()).hexdigest())
        self.sql("INSERT OR IGNORE INTO commits VALUES (:1, :2, :3, :4, :5, :6, :7, :8)", id, *values)
        return id

    def _row(self, columns: str, commit: CommitId) -> tuple[Any, ...]:
        query = f"SELECT {columns} FROM commits WHERE repository = :1 AND id = :2"
        if row := self.sql(query, commit).fetchone():
            return tuple(row)
        raise NotFound(f"The embedded store has no commit {commit} in {self._repository}. Check the id.")


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "perago"
