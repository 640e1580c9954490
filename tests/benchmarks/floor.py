"""The floor: bare HTTP calls that move and publish the same bytes, with no disk, function or Conductor."""

import asyncio
import base64
import os
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any

import aiohttp

from tests.servers import LakeFS

AT_A_TIME = 64
BLOCK = 1024 * 1024


@dataclass(frozen=True)
class Files:
    """What a job writes, as the params of `tasks/write_files.py`."""

    stem: str
    count: int
    size: int


def publish(lakefs: LakeFS, repository: str, files: Files, *, download: bool = False) -> float:
    """List the folder, fetch it if told to, and publish `files`. Returns the seconds that it took."""
    return asyncio.run(_publish(lakefs, repository, lakefs.head(repository), files, download))


async def _publish(lakefs: LakeFS, repository: str, head: str, files: Files, download: bool) -> float:
    keys = base64.b64encode(f"{lakefs.access_key_id}:{lakefs.secret_access_key}".encode()).decode()
    root, branch = f"{lakefs.url}/api/v1/repositories/{repository}", f"floor-{uuid.uuid4().hex}"
    async with aiohttp.ClientSession(
        headers={"Authorization": f"Basic {keys}"}, raise_for_status=True
    ) as http:

        async def call(method: str, path: str, **options: Any) -> Any:
            async with http.request(method, root + path, **options) as reply:
                return await reply.json(content_type=None)

        async def get(key: str) -> None:
            async with http.get(f"{root}/refs/{head}/objects", params={"path": key}) as reply:
                async for _ in reply.content.iter_any():
                    pass

        async def post(key: str) -> None:
            data = os.urandom(files.size) if files.size <= BLOCK else _blocks(files.size)
            headers = {"Content-Type": "application/octet-stream", "Content-Length": str(files.size)}
            await call(
                "POST", f"/branches/{branch}/objects", params={"path": key}, data=data, headers=headers
            )

        await call("GET", "")  # A worker has its connection open already.
        began, present, more = time.perf_counter(), [""], True
        while more:
            query = {"prefix": "data/", "amount": 1000, "after": present[-1]}
            page = await call("GET", f"/refs/{head}/objects/ls", params=query)
            present += [row["path"] for row in page["results"]]
            more = page["pagination"]["has_more"]
        await _each(get, present[1:] if download else [])
        async with http.post(f"{root}/branches", json={"name": branch, "source": head, "hidden": True}):
            pass
        await _each(post, (f"data/{files.stem}-{number:05}" for number in range(files.count)))
        staged = await call("POST", f"/branches/{branch}/commits", json={"message": "Floor"})
        merge = {"squash_merge": True, "metadata": {"perago.expected_head": head}}
        await call("POST", f"/refs/{staged['id']}/merge/main", json=merge)
        return time.perf_counter() - began


async def _blocks(size: int) -> AsyncIterator[bytes]:
    block = os.urandom(BLOCK)
    for sent in range(0, size, BLOCK):
        yield block[: size - sent]


async def _each(send: Callable[[str], Awaitable[None]], keys: Iterable[str]) -> None:
    pending = iter(keys)

    async def work() -> None:
        for key in pending:
            await send(key)

    await asyncio.gather(*(work() for _ in range(AT_A_TIME)))
