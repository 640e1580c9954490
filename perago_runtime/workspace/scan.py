"""Reading a folder that is to be published."""

from __future__ import annotations

import os
import stat
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.names import ACTIONS, MAX_KEY_BYTES
from perago_runtime.protocol.store import LocalFile
from perago_runtime.workspace.keys import listed


@dataclass(slots=True)
class Scan:
    """By path in the folder."""

    files: dict[str, LocalFile] = field(default_factory=dict)
    folders: set[str] = field(default_factory=set)


def scan(root: Path, prefix: str, *, skip: Collection[Path] = ()) -> Scan:
    """Every file and folder. Whatever could not be published fails by name, and is never opened."""
    found, problems, pending = Scan(), [], [""]
    while pending:
        folder = pending.pop()
        try:
            if not stat.S_ISDIR(os.lstat(root / folder).st_mode):
                raise NotADirectoryError(0, "it is no longer a folder")
            with os.scandir(root / folder) as entries:
                children = [(folder + entry.name, entry.stat(follow_symlinks=False)) for entry in entries]
        except OSError as error:
            problems.append(f"{folder or './'!r} cannot be read ({error.strerror})")
            continue
        found.folders.add(folder)
        for path, status in children:
            if root / path in skip:
                continue
            if stat.S_ISDIR(status.st_mode):
                pending.append(path + "/")
            elif problem := _problem(prefix + path, root / path, status):
                problems.append(f"{path!r} {problem}")
            else:
                found.files[path] = LocalFile(
                    root / path, status.st_size, bool(status.st_mode & stat.S_IXUSR)
                )
    if problems:
        raise PeragoError(
            f"Cannot publish {listed(sorted(problems))}. Nothing was published. "
            "Leave only regular files in the folder.",
            code="unpublishable_file",
        )
    return found


def _problem(key: str, path: Path, status: os.stat_result) -> str | None:
    if not stat.S_ISREG(status.st_mode):
        return "is a link" if stat.S_ISLNK(status.st_mode) else "is a pipe, socket or device"
    if key.startswith(ACTIONS):
        return "is among lakeFS's hooks, which tasks may not write"
    try:
        if len(key.encode()) > MAX_KEY_BYTES:
            return f"makes a key longer than {MAX_KEY_BYTES} bytes"
    except UnicodeEncodeError:
        return "has a name that is not UTF-8"
    return None if os.access(path, os.R_OK) else "cannot be read"
