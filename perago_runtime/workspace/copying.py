"""Copying a commit's files into a folder that belongs to a person. `sending.py` goes the other way."""

from __future__ import annotations

import os
import stat
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from perago_runtime.authoring.places.area import RESERVED
from perago_runtime.authoring.places.selection import EVERYTHING, Selection
from perago_runtime.errors import UsageError
from perago_runtime.ports.names import short
from perago_runtime.ports.store import CommitId, Entry, Repository
from perago_runtime.text import PRIVATE
from perago_runtime.threads import on_disk
from perago_runtime.workspace.changes.reading import digest
from perago_runtime.workspace.changes.sameness import temporary_folder
from perago_runtime.workspace.changes.scan import scan
from perago_runtime.workspace.disk import Status, footprint, free_space, too_little_room
from perago_runtime.workspace.paths.collisions import check_names, make_folders, naming_refusals
from perago_runtime.workspace.paths.encoding import LOCALE, UTF8
from perago_runtime.workspace.paths.keys import folders_of, is_marker, list_folder, listed


class Copied(NamedTuple):
    files: int
    others: int
    """How many files the folder had besides."""
    spared: list[str]
    """Those of the commit's that were not copied, since the folder has a `.git` or `.env` of its own."""


async def copy_out(
    repository: Repository,
    commit: CommitId,
    prefix: str,
    folder: Path,
    selection: Selection = EVERYTHING,
    *,
    delete: bool = False,
    spare: Collection[Path] = (),
) -> Copied:
    """Write a key prefix's files into `folder`, over those of the same names."""
    if delete and any(folder.resolve().is_relative_to(each.resolve()) for each in spare):
        raise UsageError(
            f"{folder} holds the runtime's own data, which --delete would remove. Name another folder."
        )
    listing = await list_folder(repository, commit, prefix, selection)
    entries = {UTF8.name(path): entry for path, entry in listing.items()}
    spared = await on_disk(_in_private_places, folder, entries) if delete else set()
    entries = {path: entry for path, entry in entries.items() if path not in spared}
    files = {path: entry for path, entry in entries.items() if not is_marker(path)}
    folders = sorted(folders_of(entries))
    others = await on_disk(lambda: _others(folder, {*files, *folders}, prefix, selection, spare))
    strays = [path for path in others if not is_marker(path)]
    if delete and strays and not listing:
        raise UsageError(
            f"{short(commit)} has nothing under {prefix or '/'}, so --delete would empty {folder}. Nothing "
            "was changed. Check the prefix, or remove the files yourself."
        )

    def move_in(incoming: Path) -> None:
        check_names(incoming, prefix, [*folders, *files])
        for path in others if delete else ():
            if is_marker(path):
                with suppress(OSError):  # It holds something that is spared.
                    (folder / path).rmdir()
            else:
                (folder / path).unlink()
        for path in folders:
            (folder / path).mkdir(exist_ok=True)
        for path in files:
            _replace(folder / path, incoming / path)

    try:
        await on_disk(_make_room, folder, files, folders, set(others if delete else ()))
        # By way of a folder of our own, so that a failed download leaves the person's files as they were.
        async with temporary_folder(folder) as incoming:
            with naming_refusals(incoming, prefix):
                await on_disk(make_folders, incoming, folders)
                await repository.download(
                    commit, {f"{incoming}/{path}": entry for path, entry in files.items()}
                )
            await on_disk(move_in, incoming)
    except OSError as error:
        raise UsageError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
    return Copied(len(files), len(strays), sorted(map(LOCALE.text, spared)))


def _in_private_places(root: Path, paths: Collection[str]) -> set[str]:
    def is_taken(path: str) -> bool:
        names = path.split("/")
        private = (at for at, name in enumerate(names, 1) if PRIVATE.fullmatch(name))
        return any(os.path.lexists(root.joinpath(*names[:at])) for at in private)

    return set(filter(is_taken, paths))


def _others(
    root: Path, wanted: set[str], prefix: str, selection: Selection, spare: Collection[Path]
) -> list[str]:
    """What only the folder has, and may lose. Each folder comes after all that is in it."""
    if not root.is_dir():
        return []
    root, spared = root.resolve(), set(map(Path.resolve, spare))

    def ignores(path: str) -> bool:
        name = path.removesuffix("/").rpartition("/")[2]
        is_ours = root / LOCALE.name(path) in spared or name.partition("-")[0] == ".perago"
        return is_ours or bool(PRIVATE.fullmatch(name)) or (prefix + path).startswith(RESERVED)

    found = scan(root, ignores, LOCALE)
    holding = folders_of(found.ignored)
    paths = {*found.files, *(p for p in found.problems if not is_marker(p)), *found.folders} - holding - {""}
    # By identity, since the file system may know a wanted file under another case or spelling.
    same = {_identity(root / path) for path in wanted} if paths - wanted else set()
    odd = {_folded(path) for path in wanted}
    left = (p for p in paths - wanted if not (_folded(p) in odd and _identity(root / p) in same))
    return sorted((path for path in left if LOCALE.text(path) in selection), reverse=True)


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def _identity(path: Path) -> int | None:
    return path.lstat().st_ino if os.path.lexists(path) else None


def _replace(old: Path, new: Path) -> None:
    """A file keeps its mode, but for the executable bit. One that has the right bytes is not rewritten."""
    if old.is_file() and not old.is_symlink():
        before, after = Status.of(old.stat()), Status.of(new.stat())
        is_alike = (before.size, before.executable) == (after.size, after.executable)
        if (
            is_alike
            and os.access(old, os.R_OK)
            and digest(str(old), after.size) == digest(str(new), after.size)
        ):
            return
        mode = stat.S_IMODE(before.mode) & 0o777
        if before.executable != after.executable:
            mode = mode | stat.S_IXUSR | (mode & 0o044) >> 2 if after.executable else mode & ~0o111
        new.chmod(mode)
    new.replace(old)


def _make_room(root: Path, files: Mapping[str, Entry], folders: list[str], going: set[str]) -> None:
    blocked = [path for path in files if (root / path).is_dir()]
    blocked += [path[:-1] for path in folders if (root / path).is_symlink() or (root / path).is_file()]
    if blocked := [path for path in blocked if not going & {path, f"{path}/"}]:
        raise UsageError(
            f"In {root}, a link, file or folder is in the way of {listed(blocked)}. "
            "Nothing was copied. Move it, or choose another folder."
        )
    nearest = next(path for path in (root, *root.absolute().parents) if path.exists())
    if (needed := footprint(entry.size for entry in files.values())) > (free := free_space(nearest)):
        raise too_little_room(root, needed, free, "Choose a folder on a larger disk.")
    root.mkdir(parents=True, exist_ok=True)
