"""Deleting many objects, a batch to a request."""

from __future__ import annotations

from perago_runtime.backends.lakefs.transfers.channel import Channel
from perago_runtime.errors import Rejected, Unavailable
from perago_runtime.ports.clock import side_by_side

DELETE_BATCH = 1000

_DELETES_AT_A_TIME = 4


async def delete(channel: Channel, repository: str, branch: str, keys: list[str]) -> None:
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
