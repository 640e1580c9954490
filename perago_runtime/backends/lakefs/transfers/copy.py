"""Objects from a commit to a branch: inside the object store where that works, and otherwise through here."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from perago_runtime.backends.lakefs.failures import Refusal, StorageFailure
from perago_runtime.backends.lakefs.http import timeouts
from perago_runtime.backends.lakefs.objects import Labels, read_entry
from perago_runtime.backends.lakefs.transfers.channel import Channel, Remote
from perago_runtime.backends.lakefs.transfers.download import download
from perago_runtime.backends.lakefs.transfers.multipart import SERVER_SECONDS, Multipart
from perago_runtime.backends.lakefs.transfers.upload import upload
from perago_runtime.backends.network import ServerError
from perago_runtime.errors import NotFound, PeragoError
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import CommitId, LocalFile

_MISREAD = re.compile(r"s3://.*[%+?]", re.DOTALL)
"""lakeFS does not encode a copy's source, so S3 would take this address for another, which may exist."""

_MOVES_AT_A_TIME = 4


async def copy(
    channel: Channel, repository: str, source: CommitId, keys: Collection[str], branch: str
) -> None:
    storage, left = await channel.storage(repository), []

    async def copy_one(key: str) -> None:
        origin = Remote(channel, repository, source, key)
        found = await origin.call("GET", "objects/stat") if storage.kind in ("s3", "") else {}
        if _MISREAD.match(found.get("physical_address", "")):
            left.append(origin)
            return
        try:
            if storage.multipart and found.get("size_bytes", 0) > channel.tuning.largest_whole:
                await _in_parts(origin, replace(origin, ref=branch), found)
            else:
                await _whole(origin, replace(origin, ref=branch))
        except (ServerError, StorageFailure, Refusal, NotFound) as error:
            if isinstance(error, Refusal) and error.terminal:
                raise
            left.append(origin)  # Such as an import from a bucket that can be read, but not copied from.

    await side_by_side(copy_one, keys, channel.pace.most)
    await side_by_side(lambda origin: _through_here(origin, branch), left, _MOVES_AT_A_TIME)


async def _whole(origin: Remote, target: Remote) -> None:
    query, body = {"path": None, "dest_path": target.key}, {"src_path": origin.key, "src_ref": origin.ref}
    await target.call("POST", "objects/copy", query=query, json=body, timeout=timeouts(SERVER_SECONDS))


async def _in_parts(origin: Remote, target: Remote, found: Mapping[str, Any]) -> None:
    """lakeFS would make one CopyObject request, which S3 refuses above 5 GiB."""
    channel, parts = target.channel, Multipart(target)
    source = {"repository": origin.repository, "ref": origin.ref, "path": origin.key}

    async def send(number: int, span: range) -> str:
        path = f"{parts.path}/parts/{number}/copy"
        body = {**parts.address, "copy_source": source | {"range": f"bytes={span[0]}-{span[-1]}"}}
        async with target.open("PUT", path, json=body, timeout=timeouts(SERVER_SECONDS)) as reply:
            return reply.headers.get("ETag", "").strip('"')

    await parts.make(
        found["size_bytes"],
        max(channel.tuning.part_size, channel.tuning.largest_whole // 16),
        Labels(found["content_type"], found.get("metadata") or {}),
        lambda number, span: channel.pace.send(lambda: send(number, span)),
    )


async def _through_here(origin: Remote, branch: str) -> None:
    entry = read_entry(found := await origin.call("GET", "objects/stat"))
    metadata = tuple((found.get("metadata") or {}).items())
    try:
        with tempfile.TemporaryDirectory(prefix="perago-copy-") as folder:
            file = LocalFile(f"{folder}/file", entry.size, False, entry.content_type, metadata)
            await download(origin.channel, origin.repository, CommitId(origin.ref), {file.path: entry})
            await upload(origin.channel, origin.repository, branch, {origin.key: file})
    except OSError as error:
        raise PeragoError(
            f"lakeFS cannot copy {origin}, and the temporary folder cannot hold its "
            f"{entry.size:,} bytes on the way ({error.strerror}). Set TMPDIR to a place with room.",
            code="disk_error",
        ) from None
