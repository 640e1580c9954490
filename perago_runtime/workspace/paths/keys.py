"""Which keys can be files here. lakeFS accepts any bytes as a key, so the file system needs a guard."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import aclosing

from perago_runtime.authoring.places.area import RESERVED
from perago_runtime.authoring.places.selection import EVERYTHING, Selection
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import side_by_side
from perago_runtime.ports.store import CommitId, Entry, Repository
from perago_runtime.threads import on_disk

MAX_FILES = 1_000_000
MAX_NAME_BYTES = 255

_QUICK = 1000
"""So few entries are checked in about a millisecond, which is not worth a thread."""
_SHOWN = 5
_LONGEST_SHOWN = 80


async def list_folder(
    repository: Repository, commit: CommitId, prefix: str, selection: Selection = EVERYTHING
) -> dict[str, Entry]:
    """The objects under a key prefix, by their path in the folder. Refuses keys that cannot be files."""
    entries = {}
    for start in selection.starts():
        async with aclosing(repository.entries(commit, prefix + start)) as listing:
            async for entry in listing:
                path = entry.key.removeprefix(prefix)
                if path in selection and not entry.key.startswith(RESERVED):
                    entries[path] = entry
                    if len(entries) > MAX_FILES:
                        raise too_many_files(f"{repository.name}/{prefix}", terminal=True)
    if not entries:  # Otherwise the prefix is a folder already.
        await _check_prefix(repository, commit, prefix)
    await check_entries(entries, prefix)
    return entries


async def check_entries(entries: dict[str, Entry], prefix: str) -> None:
    if len(entries) > MAX_FILES:
        raise too_many_files(prefix or "/", terminal=True)
    if len(entries) > _QUICK:
        await on_disk(_check_entries, entries, prefix)
    else:
        _check_entries(entries, prefix)


def check_paths(paths: Collection[str], prefix: str) -> None:
    folders = folders_of(paths)
    if problems := {prefix + path: problem for path in paths if (problem := _problem(path, folders))}:
        raise unusable(problems)


def unusable(problems: dict[str, str]) -> PeragoError:
    return PeragoError(
        f"These keys cannot be files: {listed(problems)}. Rename or delete them in lakeFS, or leave them "
        "out with WorkspaceSpec(exclude=[...]).",
        code="unusable_key",
        terminal=True,
    )


def too_many_files(where: str, *, terminal: bool) -> PeragoError:
    return PeragoError(
        f"{where} has more than {MAX_FILES:,} files, which is the limit for a task's folder. Choose a "
        "narrower prefix, use WorkspaceSpec(include=[...]), or pack small files together.",
        code="too_many_files",
        terminal=terminal,
    )


def is_marker(path: str) -> bool:
    """An empty object such as `d/`, which some tools write to stand for a folder."""
    return path == "" or path.endswith("/")


def folders_of(paths: Iterable[str]) -> set[str]:
    """The folders that these paths need, each with a final slash. The top one is left out."""
    folders = set()
    for path in paths:
        while (path := path[: path.rfind("/") + 1]) and path not in folders:
            folders.add(path)
            path = path[:-1]
    return folders


def listed(names: Iterable[str]) -> str:
    """The first few. A dict has with each what is wrong with it."""
    problems = names if isinstance(names, dict) else dict.fromkeys(names, "")
    shown = [f"{_shortened(name)!r} {problems[name]}".rstrip() for name in sorted(problems)[:_SHOWN]]
    more = f"; and {len(problems) - _SHOWN:,} more" if len(problems) > _SHOWN else ""
    return "; ".join(shown) + more


def _shortened(name: str) -> str:
    """A reason is cut at 500 characters, and the way out comes last."""
    half = _LONGEST_SHOWN // 2
    return name if len(name) <= _LONGEST_SHOWN else f"{name[:half]}...{name[-half:]}"


async def _check_prefix(repository: Repository, commit: CommitId, prefix: str) -> None:
    async def is_file(key: str) -> bool:
        async with aclosing(repository.entries(commit, key)) as listing:
            return (first := await anext(listing, None)) is not None and first.key == key

    keys = sorted(folder[:-1] for folder in folders_of([prefix]))
    for key, found in zip(keys, await side_by_side(is_file, keys), strict=True):
        if found:
            folder, _, name = key.rpartition("/")
            raise PeragoError(
                f"The prefix {prefix[:-1]!r} must be a folder, but {key!r} is a file in {repository.name}. "
                f"To work on that file alone, use prefix={folder or '/'!r} and include=[{name!r}].",
                code="unusable_key",
                terminal=True,
            )


def _check_entries(entries: dict[str, Entry], prefix: str) -> None:
    check_paths(entries, prefix)
    # No function would see these bytes, yet removing the folder would delete them.
    if hidden := [entry for path, entry in entries.items() if entry.size and is_marker(path)]:
        raise unusable({entry.key: f"names a folder but holds {entry.size:,} bytes" for entry in hidden})


def _problem(path: str, folders: Collection[str]) -> str | None:
    for name in path.removesuffix("/").split("/") if path else ():
        if name in ("", ".", ".."):
            return "has an empty, '.' or '..' part"
        if len(name.encode()) > MAX_NAME_BYTES:
            return f"has a part longer than {MAX_NAME_BYTES} bytes"
    if "\0" in path:
        return "has a NUL character"
    return "is both a file and a folder" if path + "/" in folders else None
