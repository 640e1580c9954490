"""Changing and fetching many objects at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from perago_runtime.backends.lakefs.transfers.channel import Channel
from perago_runtime.backends.lakefs.transfers.copy import copy
from perago_runtime.backends.lakefs.transfers.download import download
from perago_runtime.backends.lakefs.transfers.side_loop import SideLoop
from perago_runtime.backends.lakefs.transfers.upload import upload
from perago_runtime.errors import Rejected, Unavailable
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import CommitId, Entry, LocalFile

DELETE_BATCH = 1000

_DELETES_AT_A_TIME = 4


class Transfer:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._loop = SideLoop()

    async def download(self, repository: str, commit: CommitId, files: Mapping[str, Entry]) -> None:
        await self._loop.run(lambda: download(self._channel, repository, commit, files))

    async def upload(
        self, repository: str, branch: str, files: Mapping[str, LocalFile | bytes]
    ) -> dict[str, str]:
        checksums: dict[str, str] = {}
        await self._loop.run(lambda: upload(self._channel, repository, branch, files, checksums.__setitem__))
        return checksums

    async def copy(self, repository: str, source: CommitId, keys: Collection[str], branch: str) -> None:
        await self._loop.run(lambda: copy(self._channel, repository, source, keys, branch))

    async def delete(self, repository: str, branch: str, keys: Collection[str]) -> None:
        await self._loop.run(lambda: _delete(self._channel, repository, branch, list(keys)))

    async def close(self) -> None:
        await self._loop.close(self._channel.http.close)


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
    await side_by_side(lambda batch: channel.pace.send(lambda: post(batch)), batches, _DELETES_AT_A_TIME)
