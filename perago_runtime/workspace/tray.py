"""The folders of many derived parts, in one slot. A slot for each would cost more than a quick part does."""

from __future__ import annotations

import os
from pathlib import Path

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.authoring.places.area import Area
from perago_runtime.errors import PeragoError
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.store import LocalFile
from perago_runtime.protocol.publishing.staging import Edits
from perago_runtime.threads import on_disk
from perago_runtime.workspace.changes import advice
from perago_runtime.workspace.changes.reading import skim
from perago_runtime.workspace.changes.scan import scan
from perago_runtime.workspace.disk import disk_errors
from perago_runtime.workspace.filled_folder import Folder
from perago_runtime.workspace.paths.encoding import Spelling


class Tray:
    def __init__(self, folder: Folder, spec: WorkspaceSpec, spelling: Spelling, observer: Observer) -> None:
        self.folder = folder
        self._keep_empty, self._spelling, self._observer = spec.keep_empty, spelling, observer
        self._count = 0
        self._collected: list[Path] = []

    def new(self) -> Path:
        """An empty folder, under a name that no other has had."""
        self._count += 1
        with disk_errors(self.folder.path, "Nothing was published."):
            (path := self.folder.path / str(self._count)).mkdir()
        return path

    async def collect(self, path: Path, area: Area) -> Edits:
        """All that is in it. It moves, so that a later call cannot add to it by a remembered path."""
        self._collected.append(path)
        with disk_errors(path, "Nothing was published."):
            writes, ignored, empty, mentioning = await on_disk(self._read, path, area)
        advice.left_out(self._observer, ignored, empty, changed=bool(writes))
        if mentioning:
            advice.path_in_files(self._observer, mentioning)
        return Edits(writes)

    def _read(
        self, path: Path, area: Area
    ) -> tuple[dict[str, LocalFile | bytes], dict[str, str], list[str], list[str]]:
        if any(map(os.path.lexists, self._collected[-9:-1])):
            self._collected.clear()
            raise PeragoError(
                "The function wrote into the folder of an earlier part, where that would be lost. Its path "
                "was remembered, perhaps in a global variable. Use the `path` of each call.",
                code="wrote_to_old_folder",
            )
        text = self._spelling.text
        found = scan(path.rename(f"{path}.done"), area.selection.excludes, self._spelling)
        writes, empty = found.check_output(found.files, area, keep_empty=self._keep_empty)
        writes |= {area.prefix + text(each): found.local_file(each, None) for each in found.files}
        slot = self.folder.path.parent.name
        mentioning = [
            text(each)
            for each, status in found.files.items()
            if slot in skim(f"{found.root}/{each}", status.size)
        ]
        return writes, advice.ignored_in(found), empty, mentioning
