"""What all transfers with one lakeFS share: connections, a pace, and the choice of route."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from aiohttp import ClientResponse

from perago_runtime.backends.lakefs.failures import Gone, Refusal, StorageFailure
from perago_runtime.backends.lakefs.http import STALL_SECONDS, Http, Query
from perago_runtime.backends.lakefs.transfers.pace import Pace
from perago_runtime.backends.network import ServerError
from perago_runtime.errors import NotFound, Rejected, Unauthorized, UsageError
from perago_runtime.text import is_older

T = TypeVar("T")

MIB = 1024 * 1024
DETOUR_SECONDS = 300.0
SIGNS_PARTS_FROM = (1, 55)

logger = logging.getLogger("perago")


@dataclass(frozen=True, slots=True)
class Tuning:
    requests: int = 64
    """At a time, at most."""
    parts: int = 8
    """Of one file at a time."""
    part_size: int = 16 * MIB
    direct_from: int = MIB
    """Below this size, asking for a presigned URL costs more than it saves."""
    largest_whole: int = 4096 * MIB
    """Object stores refuse to write or copy much more than this in one request."""
    stall_seconds: float = STALL_SECONDS


@dataclass(frozen=True, slots=True)
class Storage:
    """What lakeFS says of a repository's object store."""

    id: str = ""
    kind: str = ""
    presigns: bool = False
    multipart: bool = False
    signs_parts: bool = False
    """Whether one part's URL can be asked for by itself."""


class Channel:
    def __init__(self, http: Http, presign: Literal["auto", "always", "never"], tuning: Tuning) -> None:
        self.http = http
        self.tuning = tuning
        self.pace = Pace(tuning.requests)
        self._presign = presign
        self._config: dict[str, Any] | None = None
        self._storage_ids: dict[str, str] = {}
        self._detour_until: dict[str, float] = {}

    async def close(self) -> None:
        """On the transfers' own loop, where it ends any that is still under way."""
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others)
        await self.http.close()

    async def storage(self, repository: str) -> Storage:
        try:
            config = self._config = self._config or await self._get("/config", "its configuration")
            offered = config.get("storage_config_list") or [config.get("storage_config") or {}]
            if len(offered) > 1 and repository not in self._storage_ids:
                about = await self._get(f"/repositories/{repository}", f"repository {repository}")
                self._storage_ids[repository] = about.get("storage_id") or ""
        except (Unauthorized, NotFound, Rejected):  # Keys may be good for objects alone.
            return Storage()
        id = self._storage_ids.get(repository, "")
        own = (each for each in offered if len(offered) == 1 or (each.get("blockstore_id") or "") == id)
        # A repository that names no store is older than the list, and is in the server's first one.
        found = next(own, None) or ({} if id else config.get("storage_config") or {})
        version = (config.get("version_config") or {}).get("version")
        return Storage(
            id,
            found.get("blockstore_type", ""),
            presigns=bool(found.get("pre_sign_support")),
            multipart=bool(found.get("pre_sign_multipart_upload")),
            signs_parts=not is_older(version, SIGNS_PARTS_FROM),
        )

    async def storage_for(self, repository: str, largest: int) -> Storage:
        """Asks only if the answer matters to files of this size."""
        storage = await self.storage(repository) if self._pays(largest) else Storage()
        if self._presign == "always" and not storage.presigns:
            raise UsageError(
                "PERAGO_PRESIGN=always, but this lakeFS offers no presigned URLs. Set it to auto.",
                code="bad_setting",
                terminal=False,
            )
        return storage

    async def by_best_route(
        self, storage: Storage, size: int, direct: Callable[[], Awaitable[T]], via: Callable[[], Awaitable[T]]
    ) -> T:
        """Straight to the object store where that pays and works, and otherwise via lakeFS."""
        if storage.presigns and self._pays(size) and not self._is_avoided(storage):
            try:
                return await direct()
            except StorageFailure as failure:
                if self._presign == "always":
                    raise
                # Many workers can reach lakeFS, but not the bucket behind it.
                if not self._is_avoided(storage):
                    logger.warning("%s Going through lakeFS for %g s.", failure.reason, DETOUR_SECONDS)
                    self._detour_until[storage.id] = time.monotonic() + DETOUR_SECONDS
        return await via()

    async def _get(self, path: str, subject: str) -> Any:
        return await self.pace.send(lambda: self.http.json("GET", path, subject))

    def _pays(self, size: int) -> bool:
        return size >= self.tuning.direct_from if self._presign == "auto" else self._presign == "always"

    def _is_avoided(self, storage: Storage) -> bool:
        return time.monotonic() < self._detour_until.get(storage.id, 0.0)


@dataclass(frozen=True, slots=True)
class Remote:
    """A key on a branch or in a commit, and the requests about it. Their paths start after the ref."""

    channel: Channel
    repository: str
    ref: str
    key: str

    def __str__(self) -> str:
        return f"{self.key!r} in {self.repository}"

    def open(
        self, method: str, path: str, query: Query | None = None, **options: Any
    ) -> AbstractAsyncContextManager[ClientResponse]:
        kind = "refs" if method == "GET" and path.startswith("objects") else "branches"
        path, query = f"/repositories/{self.repository}/{kind}/{self.ref}/{path}", query or {}
        return self.channel.http.open(method, path, str(self), query={"path": self.key, **query}, **options)

    async def once(self, method: str, path: str, **options: Any) -> Any:
        async with self.open(method, path, **options) as reply:
            return self.channel.http.parse(await reply.read())

    async def call(self, method: str, path: str, **options: Any) -> Any:
        """A request that is safe to repeat."""
        return await self.channel.pace.send(lambda: self.once(method, path, **options))

    async def sign(self, method: str, path: str, field: str, **options: Any) -> Any:
        """Ask lakeFS, once, for direct access. It may offer that and yet lack the right to sign."""
        try:
            found = await self.once(method, path, **options)
            if isinstance(found, dict) and found.get(field):
                return found
            cause = "its reply has no URL."
        except (ServerError, Refusal, NotFound) as error:
            if isinstance(error, Gone | Refusal) and error.terminal:
                raise
            cause = error.reason
        raise StorageFailure(
            f"lakeFS did not presign {self}: {cause} If it never can, set PERAGO_PRESIGN=never."
        )


class PresignedUrl:
    """Asked for when it is first needed, and again after any failure, which may be that it expired."""

    def __init__(self, ask: Callable[[], Awaitable[str]], url: str | None = None) -> None:
        self._ask = ask
        self._url = url

    async def use(self, request: Callable[[str], Awaitable[T]]) -> T:
        url = self._url = self._url or await self._ask()
        try:
            return await request(url)
        except StorageFailure:
            if self._url == url:
                self._url = None
            raise


def spans(size: int, part_size: int) -> list[range]:
    return [range(start, min(start + part_size, size)) for start in range(0, size, part_size)]
