"""Which keys can be files here. lakeFS accepts any bytes as a key, so the file system needs a guard."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.names import ACTIONS
from perago_runtime.protocol.store import CommitId, Entry, Repository

MAX_NAME_BYTES = 255
_SHOWN = 5


async def list_folder(repository: Repository, commit: CommitId, prefix: str) -> dict[str, Entry]:
    """The objects under a key prefix, by their path in the folder. Refuses keys that cannot be files."""
    entries = {
        entry.key.removeprefix(prefix): entry
        async for entry in repository.entries(commit, prefix)
        if not entry.key.startswith(ACTIONS)
    }
    check_paths(entries, prefix)
    return entries


def check_paths(paths: Collection[str], prefix: str) -> None:
    folders = {folder for path in paths for folder in parents(path)}
    problems = [f"{prefix + path!r} {problem}" for path in paths if (problem := _problem(path, folders))]
    if problems:
        raise PeragoError(
            f"These keys cannot be files: {listed(problems)}. Rename or delete them in lakeFS.",
            code="unusable_key",
            terminal=True,
        )


def is_marker(path: str) -> bool:
    """An empty object such as `d/`, which some tools write to stand for a folder."""
    return path == "" or path.endswith("/")


def parents(path: str) -> Iterator[str]:
    while "/" in path:
        path = path.rpartition("/")[0]
        yield path


def listed(problems: list[str]) -> str:
    more = f"; and {len(problems) - _SHOWN:,} more" if len(problems) > _SHOWN else ""
    return "; ".join(problems[:_SHOWN]) + more


def _problem(path: str, folders: Collection[str]) -> str | None:
    names = path.removesuffix("/").split("/") if path else []
    if any(name in ("", ".", "..") for name in names):
        return "has an empty, '.' or '..' part"
    if "\0" in path:
        return "has a NUL character"
    if any(len(name.encode()) > MAX_NAME_BYTES for name in names):
        return f"has a part longer than {MAX_NAME_BYTES} bytes"
    if path in folders:
        return "is both a file and a folder"
    return None
