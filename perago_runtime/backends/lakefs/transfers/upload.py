"""Files to objects: via lakeFS in one request, or straight to the object store, whole or in parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from perago_runtime.backends.lakefs.failures import StorageFailures
from perago_runtime.backends.lakefs.objects import Labels
from perago_runtime.backends.lakefs.transfers.body import Body
from perago_runtime.backends.lakefs.transfers.channel import Channel, PresignedUrl, Remote, Storage
from perago_runtime.backends.lakefs.transfers.multipart import Multipart
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import LocalFile, size_of
from perago_runtime.workspace.progress import Meter


async def upload(
    channel: Channel, repository: str, branch: str, files: Mapping[str, LocalFile | bytes]
) -> dict[str, str]:
    """Returns the new objects' checksums, by key."""
    sizes = [size_of(file) for file in files.values()]
    storage = await channel.storage_for(repository, max(sizes, default=0))

    async def send(key: str) -> tuple[str, str]:
        file = files[key]
        stored = await _Upload(channel, storage, Remote(channel, repository, branch, key), file, meter).run()
        if isinstance(file, LocalFile) and file.on_stored:
            file.on_stored(key, stored["checksum"])
        meter.advance(files=1)
        return key, stored["checksum"]

    with Meter("Uploading", len(files), sum(sizes)) as meter:
        largest_first = sorted(files, key=lambda key: -size_of(files[key]))
        return dict(await side_by_side(send, largest_first, channel.pace.most))


@dataclass(slots=True)
class _Upload:
    channel: Channel
    storage: Storage
    remote: Remote
    file: LocalFile | bytes
    meter: Meter

    @property
    def size(self) -> int:
        return size_of(self.file)

    async def run(self) -> Any:
        """Returns lakeFS's row for the new object."""
        tuning = self.channel.tuning
        if self.storage.multipart and self.size > 2 * tuning.part_size:
            direct = self._in_parts
        else:
            direct = self._whole if self.size <= tuning.largest_whole else self._via_lakefs
        stored = await self.channel.by_best_route(self.storage, self.size, direct, self._via_lakefs)
        if not isinstance(stored, dict) or (stored.get("size_bytes") or 0) != self.size:
            raise self.channel.http.failures.no_answer(f"{self.remote} was not stored as {self.size:,} bytes")
        return stored

    async def _via_lakefs(self) -> Any:
        channel, http, labels = self.channel, self.channel.http, Labels.of(self.file)
        headers = labels.headers()
        if self.size <= channel.tuning.largest_whole:  # Told no length, lakeFS writes to S3 in parts.
            headers["Content-Length"] = str(self.size)
        body = self._body(range(self.size))
        request = partial(self.remote.open, "POST", "objects", headers=headers)
        _, reply = await channel.pace.send(lambda: body.send(request, http.failures))
        if not labels.fit_headers:
            await self.remote.call("PUT", "objects/stat/user_metadata", json={"set": labels.metadata})
        return http.parse(reply)

    async def _whole(self) -> Any:
        path, staging = "staging/backing", {}

        async def presign() -> str:
            found = await self.remote.sign("GET", path, "presigned_url", query={"presign": "true"})
            staging["physical_address"] = found["physical_address"]
            return str(found["presigned_url"])

        # The true MD5, as lakeFS would record it, so that the route does not change what the object is.
        await self._put(PresignedUrl(presign), body := self._body(range(self.size), hashed=True), self.size)
        link = {"staging": staging, "checksum": body.md5, "size_bytes": self.size}
        return await self.remote.call("PUT", path, json=link | Labels.of(self.file).json())

    async def _in_parts(self) -> Any:
        upload = Multipart(self.remote)

        async def send(number: int, span: range) -> str:
            async def presign() -> str:
                path = f"{upload.path}/parts/{number}"
                found = await self.remote.sign("PUT", path, "presigned_url", json=upload.address)
                return str(found["presigned_url"])

            url = PresignedUrl(presign, upload.urls[number - 1] if upload.urls else None)
            return await self._put(url, self._body(span), len(span))

        # URLs that are all signed at the start can expire before their turn.
        part_size, labels = self.channel.tuning.part_size, Labels.of(self.file)
        return await upload.make(self.size, part_size, labels, send, sign_all=not self.storage.signs_parts)

    async def _put(self, url: PresignedUrl, body: Body, size: int) -> str:
        headers = {"Content-Length": str(size)}
        if self.storage.kind == "azure":
            headers["x-ms-blob-type"] = "BlockBlob"

        async def put(url: str) -> str:
            request = partial(self.channel.http.open_presigned, "PUT", url, str(self.remote), headers=headers)
            etag, _ = await body.send(request, StorageFailures(url))
            return etag

        return await self.channel.pace.send(lambda: url.use(put))

    def _body(self, span: range, *, hashed: bool = False) -> Body:
        return Body(self.file, span, self.meter, self.channel.tuning.stall_seconds, hashed=hashed)
