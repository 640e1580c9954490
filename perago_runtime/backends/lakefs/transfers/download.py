"""Objects to files. A large one comes in ranges side by side, and a range that breaks off is resumed."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass

from aiohttp import ClientResponse

from perago_runtime.backends.lakefs.failures import Failures, StorageFailure, StorageFailures
from perago_runtime.backends.lakefs.transfers.channel import Channel, PresignedUrl, Remote, Storage, spans
from perago_runtime.errors import Rejected, Unavailable
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import CommitId, Entry
from perago_runtime.workspace.disk import NEW_FILE, Opened, write_at
from perago_runtime.workspace.progress import Meter


async def download(channel: Channel, repository: str, commit: CommitId, files: Mapping[str, Entry]) -> None:
    sizes = [entry.size for entry in files.values()]
    storage = await channel.storage_for(repository, max(sizes, default=0))

    async def fetch(file: tuple[str, Entry]) -> None:
        target, entry = file
        await _Download(channel, Remote(channel, repository, commit, entry.key), entry, target, meter).run(
            storage
        )
        meter.advance(files=1)

    with Meter("Downloading", len(files), sum(sizes)) as meter:
        # Large files first, so that none is left to run on alone at the end.
        ordered = sorted(files.items(), key=lambda file: file[1].size <= channel.tuning.part_size)
        await side_by_side(fetch, ordered, channel.pace.most)


@dataclass(slots=True)
class _Rest:
    """What has yet to arrive of a range."""

    start: int
    stop: int


@dataclass(slots=True)
class _Download:
    channel: Channel
    remote: Remote
    entry: Entry
    target: str
    meter: Meter
    exists: bool = False

    async def run(self, storage: Storage) -> None:
        size, tuning = self.entry.size, self.channel.tuning
        url = PresignedUrl(self._presign)

        async def fetch(span: range) -> None:
            rest = _Rest(span.start, span.stop)
            await self.channel.by_best_route(
                storage,
                size,
                direct=lambda: self._direct(url, rest),
                via=lambda: self._persist(rest, lambda: self._from_lakefs(rest)),
            )

        if size:
            await side_by_side(fetch, spans(size, tuning.part_size), tuning.parts)
        else:
            with self._opened():
                pass
            await asyncio.sleep(0)  # A million empty files must not keep the loop to themselves.

    def _opened(self) -> Opened:
        """Only while a reply is read, so that files that wait their turn use up no descriptors."""
        flags, self.exists = os.O_WRONLY if self.exists else NEW_FILE, True
        return Opened(self.target, flags, executable=self.entry.executable)

    async def _persist(self, rest: _Rest, request: Callable[[], Awaitable[None]]) -> None:
        """Go on for as long as the tries bring anything."""
        while True:
            start = rest.start
            try:
                return await self.channel.pace.send(request)
            except Unavailable:
                if rest.start == start:
                    raise

    async def _direct(self, url: PresignedUrl, rest: _Rest) -> None:
        try:
            await self._persist(rest, lambda: url.use(lambda url: self._from_storage(url, rest)))
        except StorageFailure:
            # A store may answer 403 for an object that is gone. lakeFS says 410, which is raised from here.
            with suppress(Unavailable, Rejected):
                async with self.remote.open("GET", "objects", headers={"Range": "bytes=0-0"}):
                    pass
            raise

    async def _presign(self) -> str:
        query = {"presign": "true", "user_metadata": "false"}
        found = await self.remote.sign("GET", "objects/stat", "physical_address", query=query)
        return str(found["physical_address"])

    def _from_lakefs(self, rest: _Rest) -> Awaitable[None]:
        request = self.remote.open("GET", "objects", headers=self._headers(rest))
        return self._receive(request, rest, self.channel.http.failures)

    def _from_storage(self, url: str, rest: _Rest) -> Awaitable[None]:
        request = self.channel.http.open_presigned("GET", url, str(self.remote), headers=self._headers(rest))
        return self._receive(request, rest, StorageFailures(url))

    def _headers(self, rest: _Rest) -> dict[str, str]:
        whole = (rest.start, rest.stop) == (0, self.entry.size)
        return {} if whole else {"Range": f"bytes={rest.start}-{rest.stop - 1}"}

    async def _receive(
        self, request: AbstractAsyncContextManager[ClientResponse], rest: _Rest, failures: Failures
    ) -> None:
        size = self.entry.size
        async with request as reply:
            if reply.status == 206:
                at, end = rest.start, rest.stop
                right = reply.headers.get("Content-Range") == f"bytes {at}-{end - 1}/{size}"
            else:  # Something on the way may ignore Range.
                at, end = 0, size
                right = reply.content_length in (None, size)
            if not right:
                raise self._mismatch(failures)
            start = rest.start
            with self._opened() as descriptor:
                while at <= end and (chunk := await reply.content.readany()):
                    if wanted := chunk[max(0, start - at) : max(0, rest.stop - at)]:
                        write_at(descriptor, wanted, start)
                        start += len(wanted)
                    at += len(chunk)
                    if reply.content_length is not None:  # Otherwise only its end shows what the reply was.
                        self._reached(rest, start)
                        if start == rest.stop < end:
                            return
            if at != end:
                raise self._mismatch(failures)
            self._reached(rest, start)

    def _reached(self, rest: _Rest, offset: int) -> None:
        self.meter.advance(offset - rest.start)
        rest.start = offset

    def _mismatch(self, failures: Failures) -> Unavailable:
        return failures.no_answer(f"the reply for {self.remote} is not its {self.entry.size:,} listed bytes")
