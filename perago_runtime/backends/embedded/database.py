"""A versioned SQLite file that several processes share."""

from __future__ import annotations

import asyncio
import fcntl
import sqlite3
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from perago_runtime.errors import Unavailable, UsageError

T = TypeVar("T")

BUSY_SECONDS = 30.0

Migration = Sequence[str | Callable[[sqlite3.Connection], None]]
"""Statements, or functions for what SQL cannot do. They run in one transaction."""


class Database:
    """`migrations[n]` leads from format n to format n + 1."""

    def __init__(self, path: Path, migrations: Sequence[Migration], *, durable: bool) -> None:
        self._path = path
        self._migrations = migrations
        self._durable = durable
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()

    async def transact(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Run `work` alone, and keep all that it writes or nothing."""
        return await asyncio.to_thread(self._transact, work)

    def close(self) -> None:
        with self._lock:
            if self._connection is not None:
                self._connection.close()
                self._connection = None

    def _transact(self, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            with self._lock:
                self._connection = self._connection or self._open()
                with self._connection as connection:
                    connection.execute("BEGIN IMMEDIATE")
                    return work(connection)
        except (sqlite3.OperationalError, OSError) as error:
            raise Unavailable(f"Cannot use {self._path}: {error}. Check PERAGO_HOME and its disk.") from None
        except sqlite3.DatabaseError as error:
            raise UsageError(
                f"{self._path} is damaged ({error}). Restore it, or set PERAGO_HOME to a new folder.",
                code="unknown_format",
            ) from None

    def _open(self) -> sqlite3.Connection:
        home = self._path.parent
        if not home.is_dir():
            home.mkdir(parents=True, exist_ok=True)
            (home / ".gitignore").write_text("*\n")
        connection = sqlite3.connect(
            self._path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            # SQLite does not wait for a rival when it switches to WAL, so first openers take turns.
            with (home / "lock").open("a") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                self._migrate(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _migrate(self, connection: sqlite3.Connection) -> None:
        (found,) = connection.execute("PRAGMA user_version").fetchone()
        if found > (known := len(self._migrations)):
            raise UsageError(
                f"{self._path} has format {found}, and this release reads up to format {known}. "
                "It was not changed. Upgrade perago-runtime.",
                code="unknown_format",
            )
        connection.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'OFF'}")
        connection.execute("PRAGMA journal_mode = WAL")
        for version in range(found, known):
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                for step in self._migrations[version]:
                    if isinstance(step, str):
                        connection.execute(step)
                    else:
                        step(connection)
                connection.execute(f"PRAGMA user_version = {version + 1}")
