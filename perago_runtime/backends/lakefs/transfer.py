"""Moving objects' bytes, many at a time."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

from perago_runtime.backends.lakefs.http import Http, timeouts
from perago_runtime.backends.network import retrying
from perago_runtime.errors import Rejected
from perago_runtime.protocol.store import CommitId, Entry, LocalFile

T = TypeVar("T")

EXECUTABLE = "perago-executable"
"""The key of the object metadata that carries the executable bit."""

CONCURRENCY = 32
DELETE_BATCH = 1000
COPY_SECONDS = 600.0


def read_entry(row: Mapping[str, Any]) -> Entry:
    executable = (row.get("metadata") or {}).get(EXECUTABLE) == "true"
    return Entry(
        row["path"], row.get("size_bytes") or 0, row["checksum"], executable, row.get("content_type")
    )


class Transfer:
    def __init__(self, http: Http, repository: str) -> None:
        self._http = http
        self._name = repository
        self._root = f"/repositories/{repository}"

    async def read(self, commit: CommitId, key: str, limit: int) -> bytes:
        async def get() -> bytes:
            path = f"{self._root}/refs/{commit}/objects"
            data = b""
            async with self._http.open("GET", path, self._subject(key), query={"path": key}) as reply:
                while len(data) < limit and (chunk := await reply.content.read(limit - len(data))):
                    data += chunk
            return data

        return await retrying(get)

    async def download(self, commit: CommitId, files: Mapping[Path, Entry]) -> None:
        async def get(target: Path) -> None:
            entry = files[target]
            path = f"{self._root}/refs/{commit}/objects"
            mode = 0o777 if entry.executable else 0o666
            async with self._http.open(
                "GET", path, self._subject(entry.key), query={"path": entry.key}
            ) as reply:
                with open(target, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                    async for chunk in reply.content.iter_any():
                        file.write(chunk)
                    if file.tell() != entry.size:
                        raise self._http.failures.no_answer(
                            f"{entry.key!r} came with {file.tell():,} of its {entry.size:,} bytes"
                        )

        await _each(files, get)

    async def upload(self, branch: str, files: Mapping[str, LocalFile | bytes]) -> None:
        async def post(key: str) -> None:
            file = files[key]
            headers = {"Content-Type": "application/octet-stream"}
            if isinstance(file, LocalFile):
                headers["Content-Type"] = file.content_type or headers["Content-Type"]
                headers |= {f"X-Lakefs-Meta-{EXECUTABLE}": "true"} if file.executable else {}
            path = f"{self._root}/branches/{branch}/objects"
            with file.path.open("rb") if isinstance(file, LocalFile) else nullcontext(file) as data:
                await self._http.json(
                    "POST", path, self._subject(key), query={"path": key}, headers=headers, data=data
                )

        await _each(files, post)

    async def copy(self, source: CommitId, keys: Collection[str], branch: str) -> None:
        async def post(key: str) -> None:
            await self._http.json(
                "POST",
                f"{self._root}/branches/{branch}/objects/copy",
                self._subject(key),
                query={"dest_path": key},
                json={"src_path": key, "src_ref": source},
                timeout=timeouts(COPY_SECONDS),
            )

        await _each(keys, post)

    async def delete(self, branch: str, keys: Collection[str]) -> None:
        async def post(batch: list[str]) -> None:
            path = f"{self._root}/branches/{branch}/objects/delete"
            reply = await self._http.json(
                "POST", path, f"branch {branch!r} of {self._name}", json={"paths": batch}
            )
            # lakeFS reports a path that it did not delete inside a 200.
            for error in (reply or {}).get("errors") or ():
                raise Rejected(
                    f"lakeFS did not delete {self._subject(error.get('path'))}: {error.get('message')}"
                )

        listed = list(keys)
        await _each([listed[at : at + DELETE_BATCH] for at in range(0, len(listed), DELETE_BATCH)], post)

    def _subject(self, key: str) -> str:
        return f"{key!r} in {self._name}"


async def _each(items: Iterable[T], send: Callable[[T], Awaitable[None]]) -> None:
    pending = iter(items)

    async def work() -> None:
        for item in pending:
            await retrying(lambda: send(item))  # noqa: B023 - awaited before the loop goes on

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(CONCURRENCY):
                group.create_task(work())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
