"""Copying between a commit and a folder that belongs to a person. Neither direction deletes anything."""

from __future__ import annotations

import hashlib
import re
import tempfile
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from pathlib import Path

from perago_runtime.errors import UsageError
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.staging import Edits
from perago_runtime.protocol.store import CommitId, Entry, LocalFile, Repository
from perago_runtime.workspace.disk import footprint, free_space, remove, too_little_room
from perago_runtime.workspace.keys import check_paths, folders_of, is_marker, list_folder, listed
from perago_runtime.workspace.placing import check_names, make_folders, naming_refusals
from perago_runtime.workspace.reading import content, digest
from perago_runtime.workspace.scan import scan
from perago_runtime.workspace.threads import on_disk

_ALGORITHMS = {32: "md5", 64: "sha256"}


async def additions(folder: Path, source: Source, prefix: str, *, skip: Collection[Path] = ()) -> Edits:
    """What it takes for a key prefix to hold `folder`'s files as well as its own."""
    present = await list_folder(source.repository, source.commit, prefix)

    def candidates() -> dict[str, LocalFile]:
        root = folder.resolve()
        inside = (path for path in map(Path.resolve, skip) if path.is_relative_to(root))
        skipped = {path.relative_to(root).as_posix() for path in inside}
        found = scan(root, lambda path: path.removesuffix("/") in skipped)
        found.check(found.files, prefix)
        check_paths(present.keys() | found.files.keys(), prefix)
        files = {path: found.local_file(path, present.get(path)) for path in found.files}
        return {path: file for path, file in files.items() if not _has_checksum(file, present.get(path))}

    writes = await on_disk(candidates)
    for path, file in list(writes.items()):
        entry = present.get(path)
        if (
            entry
            and _looks_alike(file, entry)
            and not _algorithm(entry)
            and await _equals(file, entry, source)
        ):
            del writes[path]
    return Edits({prefix + path: file for path, file in writes.items()})


async def copy_out(repository: Repository, commit: CommitId, prefix: str, folder: Path) -> int:
    """Write a key prefix's files into `folder`, over those of the same names. Returns how many."""
    entries = await list_folder(repository, commit, prefix)
    files = {path: entry for path, entry in entries.items() if not is_marker(path)}
    folders = sorted(folders_of(entries))

    def move_in(incoming: Path) -> None:
        check_names(incoming, prefix, [*folders, *files])
        for path in folders:
            (folder / path).mkdir(exist_ok=True)
        for path in files:
            (incoming / path).replace(folder / path)

    try:
        await on_disk(_make_room, folder, files, folders)
        # By way of a folder of our own, so that a failed download leaves the person's files as they were.
        async with _temporary_folder(folder) as incoming:
            with naming_refusals(incoming, prefix):
                await on_disk(make_folders, incoming, folders)
                await repository.download(
                    commit, {f"{incoming}/{path}": entry for path, entry in files.items()}
                )
            await on_disk(move_in, incoming)
    except OSError as error:
        raise UsageError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
    return len(files)


def _looks_alike(file: LocalFile, entry: Entry) -> bool:
    return (file.size, file.executable) == (entry.size, entry.executable)


def _algorithm(entry: Entry) -> str | None:
    return _ALGORITHMS.get(len(entry.checksum)) if re.fullmatch("[0-9a-f]+", entry.checksum) else None


def _has_checksum(file: LocalFile, entry: Entry | None) -> bool:
    """A checksum is opaque. But if it equals the file's digest, a digest is what it was."""
    if not (entry and _looks_alike(file, entry) and (algorithm := _algorithm(entry))):
        return False
    hasher = hashlib.new(algorithm, usedforsecurity=False)
    for chunk in content(file):
        hasher.update(chunk)
    return hasher.hexdigest() == entry.checksum


async def _equals(file: LocalFile, entry: Entry, source: Source) -> bool:
    """For a checksum that is no digest, such as that of an upload in parts, only the bytes can tell."""
    try:
        async with _temporary_folder(None) as scratch:
            if entry.size > free_space(scratch) // 2:
                return False
            await source.repository.download(source.commit, {(stored := f"{scratch}/stored"): entry})
            return await on_disk(lambda: digest(stored, entry.size) == digest(file.path, file.size))
    except OSError:
        return False


def _make_room(root: Path, files: Mapping[str, Entry], folders: list[str]) -> None:
    blocked = [path for path in files if (root / path).is_dir()]
    blocked += [path[:-1] for path in folders if (root / path).is_symlink() or (root / path).is_file()]
    if blocked:
        raise UsageError(
            f"In {root}, a link, file or folder is in the way of {listed(dict.fromkeys(blocked, ''))}. "
            "Nothing was copied. Move it, or choose another folder."
        )
    nearest = next(path for path in (root, *root.absolute().parents) if path.exists())
    if (needed := footprint(entry.size for entry in files.values())) > (free := free_space(nearest)):
        raise too_little_room(root, needed, free, "Choose a folder on a larger disk.")
    root.mkdir(parents=True, exist_ok=True)


@asynccontextmanager
async def _temporary_folder(parent: Path | None) -> AsyncIterator[Path]:
    path = Path(tempfile.mkdtemp(prefix=".perago-", dir=parent))
    try:
        yield path
    finally:
        await on_disk(remove, path)
