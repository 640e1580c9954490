"""Objects from a commit to a branch: inside the object store where that works, and otherwise through here."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from perago_runtime.backends.lakefs.failures import Refusal, ServerError, StorageFailure
from perago_runtime.backends.lakefs.http import timeouts
from perago_runtime.backends.lakefs.objects import Labels, read_entry
from perago_runtime.backends.lakefs.transfers.channel import Channel
from perago_runtime.backends.lakefs.transfers.download import download
from perago_runtime.backends.lakefs.transfers.multipart import SERVER_SECONDS, Multipart
from perago_runtime.backends.lakefs.transfers.upload import upload
from perago_runtime.errors import NotFound, PeragoError
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import CommitId, LocalFile

_MISREAD = re.compile(r"s3://.*[%+?]", re.DOTALL)
"""lakeFS does not encode a copy's source, so S3 would take this address for another, which may exist."""

_MOVES_AT_A_TIME = 4


async def copy(
    channel: Channel, repository: str, source: CommitId, keys: Collection[str], branch: str
) -> None:
    storage, job = await channel.storage(repository), _Copy(channel, repository, source, branch)
    left = []

    async def copy_one(key: str) -> None:
        found = await job.stat(key) if storage.kind in ("s3", "") else {}
        if _MISREAD.match(found.get("physical_address", "")):
            left.append(key)
            return
        try:
            if storage.multipart and found.get("size_bytes", 0) > channel.tuning.largest_whole:
                await job.in_parts(key, found)
            else:
                await job.whole(key)
        except (ServerError, StorageFailure, Refusal, NotFound) as error:
            if isinstance(error, Refusal) and error.terminal:
                raise
            left.append(key)  # Such as an import from a bucket that can be read, but not copied from.

    await side_by_side(copy_one, keys, channel.pace.most)
    await side_by_side(job.through_here, left, _MOVES_AT_A_TIME)


@dataclass(frozen=True, slots=True)
class _Copy:
    channel: Channel
    repository: str
    source: CommitId
    branch: str

    async def stat(self, key: str) -> Any:
        path = f"/repositories/{self.repository}/refs/{self.source}/objects/stat"
        return await self.channel.call("GET", path, self._subject(key), query={"path": key})

    async def whole(self, key: str) -> None:
        await self.channel.call(
            "POST",
            f"/repositories/{self.repository}/branches/{self.branch}/objects/copy",
            self._subject(key),
            query={"dest_path": key},
            json={"src_path": key, "src_ref": self.source},
            timeout=timeouts(SERVER_SECONDS),
        )

    async def in_parts(self, key: str, found: Mapping[str, Any]) -> None:
        """lakeFS would make one CopyObject request, which S3 refuses above 5 GiB."""
        channel, parts = self.channel, Multipart(self.channel, self.repository, self.branch, key)
        origin = {"repository": self.repository, "ref": self.source, "path": key}

        async def send(number: int, span: range) -> str:
            path = f"{parts.path}/parts/{number}/copy"
            body = {**parts.address, "copy_source": origin | {"range": f"bytes={span[0]}-{span[-1]}"}}
            async with channel.http.open(
                "PUT", path, parts.subject, query=parts.query, json=body, timeout=timeouts(SERVER_SECONDS)
            ) as reply:
                return reply.headers.get("ETag", "").strip('"')

        await parts.make(
            found["size_bytes"],
            max(channel.tuning.part_size, channel.tuning.largest_whole // 16),
            Labels(found["content_type"], found.get("metadata") or {}),
            lambda number, span: channel.pace.send(lambda: send(number, span)),
        )

    async def through_here(self, key: str) -> None:
        entry = read_entry(found := await self.stat(key))
        metadata = tuple((found.get("metadata") or {}).items())
        try:
            with tempfile.TemporaryDirectory(prefix="perago-copy-") as folder:
                file = LocalFile(f"{folder}/file", entry.size, False, entry.content_type, metadata)
                await download(self.channel, self.repository, self.source, {file.path: entry})
                await upload(self.channel, self.repository, self.branch, {key: file})
        except OSError as error:
            raise PeragoError(
                f"lakeFS cannot copy {self._subject(key)}, and the temporary folder cannot hold its "
                f"{entry.size:,} bytes on the way ({error.strerror}). Set TMPDIR to a place with room.",
                code="disk_error",
            ) from None

    def _subject(self, key: str) -> str:
        return f"{key!r} in {self.repository}"
