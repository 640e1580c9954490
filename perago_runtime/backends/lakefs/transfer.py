"""Changing and fetching many objects at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from perago_runtime.backends.lakefs.channel import Channel
from perago_runtime.backends.lakefs.download import download
from perago_runtime.backends.lakefs.http import timeouts
from perago_runtime.backends.lakefs.multipart import SERVER_SECONDS, Multipart
from perago_runtime.backends.lakefs.objects import Labels
from perago_runtime.backends.lakefs.pace import each
from perago_runtime.backends.lakefs.side_loop import SideLoop
from perago_runtime.backends.lakefs.upload import upload
from perago_runtime.errors import Rejected, Unavailable
from perago_runtime.protocol.store import CommitId, Entry, LocalFile

DELETE_BATCH = 1000

_DELETES_AT_A_TIME = 4


class Transfer:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._loop = SideLoop()

    async def download(self, repository: str, commit: CommitId, files: Mapping[str, Entry]) -> None:
        await self._loop.run(lambda: download(self._channel, repository, commit, files))

    async def upload(self, repository: str, branch: str, files: Mapping[str, LocalFile | bytes]) -> None:
        await self._loop.run(lambda: upload(self._channel, repository, branch, files))

    async def copy(self, repository: str, source: CommitId, keys: Collection[str], branch: str) -> None:
        await self._loop.run(lambda: _copy(self._channel, repository, source, keys, branch))

    async def delete(self, repository: str, branch: str, keys: Collection[str]) -> None:
        await self._loop.run(lambda: _delete(self._channel, repository, branch, list(keys)))

    async def close(self) -> None:
        await self._loop.close(self._channel.http.close)


async def _copy(
    channel: Channel, repository: str, source: CommitId, keys: Collection[str], branch: str
) -> None:
    root, patient = f"/repositories/{repository}", timeouts(SERVER_SECONDS)
    has_parts = (await channel.storage()).multipart

    async def copy(key: str) -> None:
        subject = f"{key!r} in {repository}"
        if has_parts:
            found = await channel.call(
                "GET", f"{root}/refs/{source}/objects/stat", subject, query={"path": key}
            )
            if found.get("size_bytes", 0) > channel.tuning.largest_whole:
                await copy_in_parts(key, found)
                return
        path, body = f"{root}/branches/{branch}/objects/copy", {"src_path": key, "src_ref": source}
        await channel.call("POST", path, subject, query={"dest_path": key}, json=body, timeout=patient)

    async def copy_in_parts(key: str, found: Mapping[str, Any]) -> None:
        """lakeFS would make one CopyObject request, which S3 refuses above 5 GiB."""
        parts = Multipart(channel, repository, branch, key)

        async def send(number: int, span: range) -> str:
            origin = {
                "repository": repository,
                "ref": source,
                "path": key,
                "range": f"bytes={span[0]}-{span[-1]}",
            }
            path, body = f"{parts.path}/parts/{number}/copy", {**parts.address, "copy_source": origin}
            async with channel.http.open(
                "PUT", path, parts.subject, query=parts.query, json=body, timeout=patient
            ) as reply:
                return reply.headers.get("ETag", "").strip('"')

        labels = Labels(found["content_type"], found.get("metadata") or {})
        await parts.make(
            found["size_bytes"],
            max(channel.tuning.part_size, channel.tuning.largest_whole // 16),
            labels,
            lambda number, span: channel.pace.send(lambda: send(number, span)),
        )

    await each(keys, copy, channel.pace.most)


async def _delete(channel: Channel, repository: str, branch: str, keys: list[str]) -> None:
    path = f"/repositories/{repository}/branches/{branch}/objects/delete"

    async def post(batch: list[str]) -> None:
        reply = await channel.http.json(
            "POST", path, f"branch {branch!r} of {repository}", json={"paths": batch}
        )
        # lakeFS reports a path that it did not delete inside a 200.
        if errors := (reply or {}).get("errors"):
            first, more = errors[0], f", nor {len(errors) - 1:,} more" if len(errors) > 1 else ""
            kind = Unavailable if all(error.get("status_code", 0) >= 500 for error in errors) else Rejected
            raise kind(
                f"lakeFS did not delete {first.get('path')!r} in {repository}{more}: {first.get('message')}. "
                "Nothing was published."
            )

    batches = [keys[at : at + DELETE_BATCH] for at in range(0, len(keys), DELETE_BATCH)]
    await each(batches, lambda batch: channel.pace.send(lambda: post(batch)), _DELETES_AT_A_TIME)
