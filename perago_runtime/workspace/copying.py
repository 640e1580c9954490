"""Copying between a commit and a folder that belongs to a person. Neither direction deletes anything."""

from __future__ import annotations

import asyncio
import tempfile
from collections.abc import Collection
from pathlib import Path

from perago_runtime.errors import UsageError
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.staging import Edits
from perago_runtime.protocol.store import CommitId, Entry, LocalFile, Repository
from perago_runtime.workspace.folder import digest, write_out
from perago_runtime.workspace.keys import check_paths, is_marker, list_folder, listed, parents
from perago_runtime.workspace.scan import scan

_ALGORITHMS = {32: "md5", 64: "sha256"}


async def additions(folder: Path, source: Source, prefix: str, *, skip: Collection[Path] = ()) -> Edits:
    """What it takes for a key prefix to hold `folder`'s files as well as its own."""
    present = await list_folder(source.repository, source.commit, prefix)

    def compare() -> Edits:
        files = scan(folder.resolve(), prefix, skip=[path.resolve() for path in skip]).files
        check_paths(present.keys() | files.keys(), prefix)
        return Edits(
            {prefix + path: file for path, file in files.items() if not _is_stored(file, present.get(path))}
        )

    return await asyncio.to_thread(compare)


def _is_stored(file: LocalFile, entry: Entry | None) -> bool:
    if entry is None or (file.size, file.executable) != (entry.size, entry.executable):
        return False
    # A checksum is opaque. But if it equals the file's digest, a digest is what it was.
    algorithm = _ALGORITHMS.get(len(entry.checksum))
    return algorithm is not None and digest(file.path, algorithm).hex() == entry.checksum


async def copy_out(repository: Repository, commit: CommitId, prefix: str, folder: Path) -> int:
    """Write a key prefix's files into `folder`, over those of the same names. Returns how many."""
    entries = await list_folder(repository, commit, prefix)
    files = [path for path in entries if not is_marker(path)]
    folders = sorted({parent for path in entries for parent in parents(path)})
    try:
        _check_room(folder, files, folders)
        folder.mkdir(parents=True, exist_ok=True)
        # By way of a folder of our own, so that a failed download leaves the person's files as they were.
        with tempfile.TemporaryDirectory(prefix=".perago-", dir=folder) as incoming:
            await write_out(repository, commit, entries, Path(incoming))
            for path in folders:
                (folder / path).mkdir(exist_ok=True)
            for path in files:
                Path(incoming, path).replace(folder / path)
    except OSError as error:
        raise UsageError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
    return len(files)


def _check_room(root: Path, files: list[str], folders: list[str]) -> None:
    blocked = [path for path in files if (root / path).is_dir()]
    blocked += [path for path in folders if (root / path).is_symlink() or (root / path).is_file()]
    if blocked:
        raise UsageError(
            f"In {root}, a link, file or folder is in the way of {listed([repr(path) for path in blocked])}. "
            "Nothing was copied. Move it, or choose another folder."
        )
