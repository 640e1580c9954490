"""What it takes for a branch to have a person's files."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from contextlib import aclosing
from dataclasses import dataclass, replace
from pathlib import Path

from perago_runtime.authoring.places.area import RESERVED, few_starts
from perago_runtime.authoring.places.selection import EVERYTHING, Selection
from perago_runtime.errors import PeragoError, UsageError
from perago_runtime.ports.store import Entry, LocalFile
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.protocol.source import Source
from perago_runtime.threads import on_disk
from perago_runtime.workspace.changes.sameness import differing
from perago_runtime.workspace.changes.scan import Scan, scan
from perago_runtime.workspace.disk import Status
from perago_runtime.workspace.paths.encoding import LOCALE
from perago_runtime.workspace.paths.keys import check_paths, folders_of, is_marker, listed


@dataclass(frozen=True, slots=True)
class Sending:
    edits: Edits
    same: int
    """How many files the branch has already."""
    stay: int
    """How many of its files stay, changed or not."""
    left_out: list[str]
    """By the selection."""


async def sending(
    path: Path,
    head: Source,
    prefix: str = "",
    *,
    skip: Collection[Path] = (),
    selection: Selection = EVERYTHING,
    delete: bool = False,
    follow_links: bool = False,
    downloads: bool = True,
) -> Sending:
    """`path` is a file or a folder, and goes under the key prefix.

    Where an object's checksum cannot tell whether it differs, it is fetched, or without `downloads` replaced.
    """
    found, left_out = await on_disk(lambda: _scan(path, prefix, follow_links, skip, selection))
    names = {prefix + LOCALE.text(name): name for name in found.files}
    check_paths(names, "")
    present, others = await _listing(head, prefix, names, delete)

    def local(key: str, name: str) -> LocalFile:
        file = found.local_file(name, present.get(key))
        return replace(file, path=os.path.realpath(file.path))

    files = await on_disk(lambda: {key: local(key, name) for key, name in names.items()})
    writes = await differing(files, present.values(), head if downloads else None)
    return Sending(Edits(writes, others), len(files) - len(writes), len(present), left_out)


def _scan(
    path: Path, prefix: str, follow_links: bool, skip: Collection[Path], selection: Selection
) -> tuple[Scan, list[str]]:
    left_out = []
    if path.is_file():
        found = Scan(path.absolute().parent, LOCALE, {path.name: Status.of(path.stat())})
    elif path.is_dir():
        root = path.resolve()
        inside = (each for each in map(Path.resolve, skip) if each.is_relative_to(root))
        skipped = {LOCALE.text(each.relative_to(root).as_posix()) for each in inside}

        def ignores(name: str) -> bool:
            if (prefix + name).startswith(RESERVED) or name.removesuffix("/") in skipped:
                return True
            is_unwanted = selection.excludes(name) if is_marker(name) else name not in selection
            left_out.extend([name] * is_unwanted)
            return is_unwanted

        found = scan(root, ignores, LOCALE, follow=follow_links)
    else:
        raise UsageError(f"{path} is neither a file nor a folder. Check the path.")
    if found.problems:
        has_links = not follow_links and "is a link" in found.problems.values()
        way_out = ", or send what links lead to with `perago put --follow-links`" * has_links
        reason = f"In {path}, {listed(found.problems)}. Nothing was sent. Move them away{way_out}."
        raise PeragoError(reason, code="unpublishable_file")
    found.check(found.files, prefix)
    return found, left_out


async def _listing(
    head: Source, prefix: str, keys: Mapping[str, str], delete: bool
) -> tuple[dict[str, Entry], list[str]]:
    """What the branch has of these keys, and what is to be deleted. Only that is kept in memory."""
    folders, present, others, clashes = folders_of([prefix, *keys]), {}, [], {}
    tops = {prefix + key.removeprefix(prefix).partition("/")[0] for key in keys}
    above = [(folder[:-1], False) for folder in folders_of([prefix])]
    for start, whole in [*above, *((each, True) for each in ([prefix] if delete else few_starts(tops)))]:
        async with aclosing(head.repository.entries(head.commit, start)) as entries:
            async for entry in entries:
                key = entry.key
                if whole and key in keys:
                    present[key] = entry
                elif whole and delete:
                    others += [key] * (not key.startswith(RESERVED) and key not in folders)
                elif f"{key}/" in folders:
                    clashes[key] = "is a file"
                elif whole and (taken := [each[:-1] for each in folders_of([key]) if each[:-1] in keys]):
                    clashes[taken[0]] = "is a folder"
                if not whole:
                    break
    if clashes:
        raise PeragoError(
            f"On {head.location}, {listed(clashes)}, and would have to be both a file and a folder. Nothing "
            "was sent. Choose another place, or `perago put --delete` the folder above it.",
            code="unusable_key",
        )
    return present, others
