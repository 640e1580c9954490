"""Reading a folder that is to be published."""

from __future__ import annotations

import os
import stat
from collections import Counter
from collections.abc import Callable, Collection, Container, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from perago_runtime.authoring.places.area import Area, reserved
from perago_runtime.errors import PeragoError
from perago_runtime.ports.names import MAX_KEY_BYTES
from perago_runtime.ports.store import Entry, LocalFile
from perago_runtime.threads import heed_cancellation
from perago_runtime.workspace.changes.content_types import UNKNOWN, content_type
from perago_runtime.workspace.disk import Status, children
from perago_runtime.workspace.paths import keys
from perago_runtime.workspace.paths.encoding import Spelling


@dataclass(slots=True)
class Scan:
    """By path in the folder. A folder's path ends in a slash, but for the top one's, which is empty."""

    root: Path
    spelling: Spelling
    files: dict[str, Status] = field(default_factory=dict)
    folders: set[str] = field(default_factory=set)
    problems: dict[str, str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    """The folders that hold nothing at all."""

    def check(self, paths: Iterable[str], prefix: str) -> None:
        """Fail by name for what the scan met, and for any of these files that cannot become an object."""
        text = self.spelling.text
        problems = {text(path): problem for path, problem in self.problems.items()}
        for path in paths:
            if problem := _problem(prefix + text(path), f"{self.root}/{path}"):
                problems[text(path)] = problem
        spellings = Counter(text(path) for path in self.files if not path.isascii())
        problems |= {path: "is there in two encodings" for path, count in spellings.items() if count > 1}
        if problems:
            raise PeragoError(
                f"The folder cannot be published: {keys.listed(problems)}. Nothing was published. Leave only "
                "regular, readable files in it, though a task may ignore others with `exclude`.",
                code="unpublishable_file",
            )

    def check_output(
        self, written: Collection[str], area: Area, *, keep_empty: bool, given: Container[str] = ()
    ) -> tuple[dict[str, LocalFile | bytes], list[str]]:
        """Of a function's work. Returns its new empty folders: as markers by key, or else as left out."""
        text, selection = self.spelling.text, area.selection
        empty = [path for path in self.empty if path not in given and text(path) in selection]
        self.check([*written, *empty] if keep_empty else written, area.prefix)
        if outside := {path for path in map(text, written) if not selection.includes(path)}:
            raise PeragoError(
                f"The function wrote files that `include` leaves out: {keys.listed(outside)}. Nothing was "
                "published. Add them to `include` to publish them, or to `exclude` to ignore them.",
                code="file_not_included",
            )
        names = list(map(text, empty))
        return ({area.prefix + name: b"" for name in names}, []) if keep_empty else ({}, names)

    def local_file(
        self, path: str, was: Entry | None, on_stored: Callable[[str, str], None] | None = None
    ) -> LocalFile:
        """An object that was edited, moved or copied keeps its content type and metadata."""
        status = self.files[path]
        known = was.content_type if was and was.content_type != UNKNOWN else None
        kept = known or content_type(path), was.metadata if was else ()
        return LocalFile(
            f"{self.root}/{path}", status.size, status.executable, *kept, status.modified, on_stored
        )


def scan(root: Path, ignores: Callable[[str], bool], spelling: Spelling, *, follow: bool = False) -> Scan:
    """Every file and folder. Nothing but folders is opened, so a pipe cannot hang this."""
    found, pending = Scan(root, spelling), [""]
    while pending:
        heed_cancellation()
        folder = pending.pop()
        try:
            inside = _followed(root, folder) if follow else children(f"{root}/{folder}")
        except OSError as error:
            found.problems[folder or "./"] = f"cannot be read ({error.strerror})"
            continue
        found.folders.add(folder)
        if folder and not inside:
            found.empty.append(folder)
        for name, status in inside:
            path = folder + name + ("/" if stat.S_ISDIR(status.mode) else "")
            if ignores(spelling.text(path)):
                found.ignored.append(path)
            elif stat.S_ISDIR(status.mode):
                pending.append(path)
            elif stat.S_ISREG(status.mode):
                found.files[path] = status
            else:
                found.problems[path] = (
                    "is a link" if stat.S_ISLNK(status.mode) else "is a pipe, socket or device"
                )
        if len(found.files) > keys.MAX_FILES:
            raise keys.too_many_files(str(root), terminal=False)
    return found


def _followed(root: Path, folder: str) -> list[tuple[str, Status]]:
    """A link stays one if it is broken, or leads to a folder that it is in."""
    way = [(root / each).resolve() for each in (Path(folder), *Path(folder).parents)]
    found = []
    for name, status in children(str(way[0])):
        target = Path(os.path.realpath(way[0] / name))
        leads_on = (
            stat.S_ISLNK(status.mode) and target.exists() and not any(e.is_relative_to(target) for e in way)
        )
        found.append((name, Status.of(target.stat()) if leads_on else status))
    return found


def _problem(key: str, path: str) -> str | None:
    if problem := reserved(key):
        return problem
    try:
        if len(key.encode()) > MAX_KEY_BYTES:
            return f"makes a key longer than {MAX_KEY_BYTES} bytes"
    except UnicodeEncodeError:
        return "has a name that is not UTF-8"
    return None if os.access(path, os.R_OK) else "cannot be read"
