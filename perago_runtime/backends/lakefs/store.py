"""The Store port, in lakeFS's requests."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncGenerator, Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from operator import itemgetter
from typing import Any
from urllib.parse import quote

from perago_runtime.backends.lakefs.failures import Refusal, merge_failure
from perago_runtime.backends.lakefs.globs import rule_matches
from perago_runtime.backends.lakefs.http import Http, timeouts
from perago_runtime.backends.lakefs.objects import read_entry
from perago_runtime.backends.lakefs.transfers.channel import Channel, Tuning
from perago_runtime.backends.lakefs.transfers.copy import copy
from perago_runtime.backends.lakefs.transfers.delete import delete
from perago_runtime.backends.lakefs.transfers.download import download
from perago_runtime.backends.lakefs.transfers.upload import upload
from perago_runtime.backends.network import Throttled, retrying
from perago_runtime.errors import NotFound, Rejected, UsageError
from perago_runtime.ports.names import check_branch, check_repository
from perago_runtime.ports.store import Commit, CommitId, Difference, Entry, LocalFile
from perago_runtime.settings import Settings
from perago_runtime.threads import SideLoop

COMMIT_SECONDS = 600.0
MERGE_SECONDS = 3600.0
"""Only a backstop. A publication's merge is cut off by its budget."""


class LakeFSStore:
    def __init__(self, url: str, settings: Settings, tuning: Tuning | None = None) -> None:
        if not settings.lakefs_key or not settings.lakefs_secret:
            raise UsageError(
                "lakeFS has a URL but no keys. Set LAKECTL_CREDENTIALS_ACCESS_KEY_ID and "
                "LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY.",
                code="bad_setting",
            )
        keys = settings.lakefs_key.get_secret_value(), settings.lakefs_secret.get_secret_value()
        self._http = Http(url, *keys)
        tuning = tuning or Tuning()
        self._channel = Channel(Http(url, *keys, tuning.stall_seconds), settings.presign, tuning)
        # There transfers read and write files directly, which is far quicker than a thread for each small
        # file, and neither a slow disk nor thousands of requests delay a lease's heartbeat.
        self._loop = SideLoop()

    def repository(self, name: str) -> LakeFSRepository:
        check_repository(name)
        return LakeFSRepository(name, self._http, self._channel, self._loop)

    async def check(self) -> str:
        try:
            config = await self._http.get("/config", "its configuration", "version_config")
            return str(config["version_config"]["version"])
        except (NotFound, LookupError, TypeError):
            raise self._http.failures.no_answer("the reply is not lakeFS's") from None

    async def close(self) -> None:
        await self._http.close()
        if self._loop.is_open:  # At exit, Python 3.12 may start no thread.
            with self._loop:
                await self._loop.run(self._channel.close())


class LakeFSRepository:
    always_fenced = False

    def __init__(self, name: str, http: Http, channel: Channel, loop: SideLoop) -> None:
        self.name = name
        self._http = http
        self._root = f"/repositories/{name}"
        self._channel, self._loop = channel, loop

    def address(self, commit: CommitId, path: str) -> str:
        return f"lakefs://{self.name}/{commit}/{path}"

    async def head(self, branch: str) -> CommitId:
        found = await self._http.get(f"{self._root}/branches/{branch}", self._branch(branch), "commit_id")
        return CommitId(found["commit_id"])

    async def resolve(self, ref: str) -> Commit:
        if ref.strip("."):  # In a URL, dots alone would lead somewhere else.
            with suppress(Refusal):  # Not even well formed.
                path = f"{self._root}/commits/{quote(ref, safe='')}"
                return _commit(await self._http.get(path, self._ref(ref), "parents"))
        raise NotFound(f"lakeFS cannot find {self._ref(ref)}. Name a commit id, a tag or a branch.")

    async def is_tag(self, name: str) -> bool:
        try:
            await self._http.get(f"{self._root}/tags/{quote(name, safe='')}", self._ref(name), "commit_id")
        except (NotFound, Refusal):
            return False
        return True

    async def log(self, start: CommitId, *, stop_at: CommitId | None = None) -> AsyncGenerator[Commit, None]:
        # Each page starts from a commit of its own. To serve `after`, lakeFS would walk from the top again.
        query = {"first_parent": "true", "stop_at": stop_at, "amount": 50}
        while True:
            page = await self._http.get(
                f"{self._root}/refs/{start}/commits", self._ref(start), "results", query
            )
            commits = [_commit(row) for row in page["results"]]
            for commit in commits:
                yield commit
            if not commits or commits[-1].id == stop_at or not commits[-1].parents:
                return
            start, query["amount"] = commits[-1].parents[0], 1000

    async def touching(self, commits: Sequence[Commit], prefix: str) -> set[CommitId]:
        if not commits:
            return set()
        # With `prefixes`, `stop_at` stops only at a match, so a time must keep lakeFS from diffing all of
        # history. Anybody can date a commit, so the last one need not be the oldest.
        oldest = min(time.time(), *(commit.created for commit in commits))
        since = datetime.fromtimestamp(int(oldest), UTC).isoformat() if oldest > 0 else None
        query = {
            "first_parent": "true",
            "prefixes": prefix,
            "since": since,
            "limit": "true",
            "amount": len(commits),
        }
        start = commits[0].id
        page = await self._http.get(f"{self._root}/refs/{start}/commits", self._ref(start), "results", query)
        return {row["id"] for row in page["results"]} & {commit.id for commit in commits}

    def entries(self, commit: CommitId, prefix: str = "") -> AsyncGenerator[Entry, None]:
        path = f"{self._root}/refs/{commit}/objects/ls"
        return self._http.rows(path, self._ref(commit), {"prefix": prefix}, read_entry)

    def diff(self, old: CommitId, new: CommitId, prefix: str = "") -> AsyncGenerator[Difference, None]:
        path, query = f"{self._root}/refs/{old}/diff/{new}", {"prefix": prefix, "type": "two_dot"}
        return self._http.rows(path, self._ref(new), query, _difference)

    async def read(self, commit: CommitId, key: str, *, limit: int) -> bytes:
        async def get() -> bytes:
            path, data = f"{self._root}/refs/{commit}/objects", b""
            async with self._http.open("GET", path, f"{key!r} in {self.name}", query={"path": key}) as reply:
                while len(data) < limit and (chunk := await reply.content.read(limit - len(data))):
                    data += chunk
            return data

        return await retrying(get)

    async def download(self, commit: CommitId, files: Mapping[str, Entry]) -> None:
        await self._loop.run(download(self._channel, self.name, commit, files))

    async def upload(self, branch: str, files: Mapping[str, LocalFile | bytes]) -> dict[str, str]:
        return await self._loop.run(upload(self._channel, self.name, branch, files))

    async def copy(self, source: CommitId, keys: Collection[str], branch: str) -> None:
        await self._loop.run(copy(self._channel, self.name, source, keys, branch))

    async def delete(self, branch: str, keys: Collection[str]) -> None:
        await self._loop.run(delete(self._channel, self.name, branch, list(keys)))

    async def commit(self, branch: str, message: str, metadata: Mapping[str, str] | None = None) -> CommitId:
        path = f"{self._root}/branches/{branch}/commits"
        body = {"message": message, "metadata": dict(metadata or {}), "allow_empty": True}
        made = await self._http.call(
            "POST", path, self._branch(branch), "id", json=body, timeout=timeouts(COMMIT_SECONDS)
        )
        return CommitId(made["id"])

    async def merge(
        self, source: CommitId, branch: str, message: str, metadata: Mapping[str, str]
    ) -> CommitId:
        path = f"{self._root}/refs/{source}/merge/{branch}"
        body = {"message": message, "metadata": dict(metadata), "squash_merge": True, "allow_empty": True}
        try:
            reply = await self._http.json(
                "POST", path, self._branch(branch), json=body, timeout=timeouts(MERGE_SECONDS)
            )
        except (Refusal, Throttled) as error:
            raise merge_failure(error, f"{self.name}/{branch}") from None
        if not isinstance(reply, dict) or not reply.get("reference"):
            raise self._http.failures.no_answer("the reply to a merge names no commit")
        return CommitId(reply["reference"])

    async def create_branch(self, name: str, source: CommitId, *, hidden: bool = True) -> None:
        body = {"name": name, "source": source, "hidden": hidden}
        try:
            await self._http.call("POST", f"{self._root}/branches", self._branch(name), json=body)
        except Refusal as refusal:
            if refusal.status != 409:
                raise

    async def delete_branch(self, name: str) -> None:
        with suppress(NotFound):
            await self._http.call("DELETE", f"{self._root}/branches/{name}", self._branch(name))

    def branches(self, prefix: str = "") -> AsyncGenerator[str, None]:
        query = {"prefix": prefix, "show_hidden": "true"}
        return self._http.rows(f"{self._root}/branches", f"repository {self.name}", query, itemgetter("id"))

    async def is_protected(self, branch: str) -> bool:
        patterns, _ = await retrying(self._protection)
        return self._covers(patterns, branch)

    async def protect(self, branch: str) -> bool:
        for tries in range(10):
            patterns, version = await retrying(self._protection)
            if self._covers(patterns, branch):
                return tries > 0
            from perago_runtime.backends.lakefs.admin import set_protection

            # The list is replaced whole, so the version guards a rule that somebody adds meanwhile.
            try:
                await retrying(
                    partial(
                        asyncio.to_thread, set_protection, self._http, self.name, [*patterns, branch], version
                    )
                )
            except Refusal as refusal:
                if refusal.status != 412:
                    raise
            else:
                return True
        raise Rejected(f"Somebody keeps changing the protection rules of {self.name}. Try again.")

    async def _protection(self) -> tuple[list[str], str]:
        """The rules' patterns, and the version of that list."""
        path, subject = f"{self._root}/settings/branch_protection", f"the protection rules of {self.name}"
        async with self._http.open("GET", path, subject) as reply:
            if not isinstance(rules := self._http.parse(await reply.read()) or [], list):
                raise self._http.failures.no_answer("the reply is not lakeFS's")
            return [rule["pattern"] for rule in rules], reply.headers.get("ETag", "")

    def _covers(self, patterns: list[str], branch: str) -> bool:
        covered = False
        for pattern in patterns:
            try:
                covered |= rule_matches(pattern, branch)
            except ValueError:
                raise Rejected(
                    f"The protection rule {pattern!r} of {self.name} is malformed, and makes lakeFS fail "
                    "every write. Mend it in the repository's settings.",
                    terminal=True,
                ) from None
        return covered

    def _branch(self, name: str) -> str:
        check_branch(name)
        return f"branch {name!r} of {self.name}"

    def _ref(self, ref: str) -> str:
        return f"ref {ref!r} in {self.name}"


def _difference(row: Mapping[str, Any]) -> Difference:
    return Difference(row["path"], row["type"] if row["type"] in ("added", "removed") else "changed")


def _commit(row: Mapping[str, Any]) -> Commit:
    parents = tuple(row["parents"] or ())
    return Commit(
        row["id"], parents, row["message"], row["committer"], row["creation_date"], row.get("metadata") or {}
    )
