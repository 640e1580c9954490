"""What all transfers with one lakeFS share: connections, a pace, and the choice of route."""

from __future__ import annotations

import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from perago_runtime.backends.lakefs.failures import StorageFailure
from perago_runtime.backends.lakefs.http import Http
from perago_runtime.backends.lakefs.pace import Pace
from perago_runtime.errors import NotFound, Rejected, Unauthorized, UsageError

T = TypeVar("T")

MIB = 1024 * 1024
DETOUR_SECONDS = 300.0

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
    stall_seconds: float = 30.0


@dataclass(frozen=True, slots=True)
class Storage:
    """What lakeFS says of its object store."""

    kind: str = ""
    presigns: bool = False
    multipart: bool = False


class Channel:
    def __init__(self, http: Http, presign: Literal["auto", "always", "never"], tuning: Tuning) -> None:
        self.http = http
        self.tuning = tuning
        self.pace = Pace(tuning.requests)
        self._presign = presign
        self._storage: Storage | None = None
        self._detour_until = 0.0

    async def call(self, method: str, path: str, subject: str, **options: Any) -> Any:
        """A request to lakeFS that is safe to repeat."""
        return await self.pace.send(lambda: self.http.json(method, path, subject, **options))

    async def storage(self) -> Storage:
        if self._storage is None:
            try:
                found = (await self.call("GET", "/config", "its configuration")).get("storage_config") or {}
            except (Unauthorized, NotFound, Rejected):  # Keys may be good for objects alone.
                return Storage()
            offers = (bool(found.get(name)) for name in ("pre_sign_support", "pre_sign_multipart_upload"))
            self._storage = Storage(found.get("blockstore_type", ""), *offers)
        return self._storage

    async def storage_for(self, largest: int) -> Storage:
        """Asks only if the answer matters to files of this size."""
        storage = await self.storage() if self._wants_direct(largest) else Storage()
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
        if storage.presigns and self._wants_direct(size):
            try:
                return await direct()
            except StorageFailure as failure:
                if self._presign == "always":
                    raise
                # Many workers can reach lakeFS, but not the bucket behind it.
                if self._wants_direct(size):
                    logger.warning("%s Going through lakeFS for %g s.", failure.reason, DETOUR_SECONDS)
                self._detour_until = time.monotonic() + DETOUR_SECONDS
        return await via()

    def _wants_direct(self, size: int) -> bool:
        if self._presign != "auto":
            return self._presign == "always"
        return size >= self.tuning.direct_from and time.monotonic() >= self._detour_until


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
    return [range(start, min(start + part_size, size)) for start in range(0, size or 1, part_size)]
