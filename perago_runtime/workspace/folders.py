"""The place on disk where attempts get their folders."""

from __future__ import annotations

import asyncio
import os
import shutil
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from perago_runtime.authoring.specs import WorkspaceSpec
from perago_runtime.errors import UsageError
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.source import Source
from perago_runtime.workspace.folder import Folder, digest, write_out
from perago_runtime.workspace.keys import is_marker, list_folder


class Folders:
    def __init__(self, root: Path) -> None:
        self._root = root

    @asynccontextmanager
    async def filled(self, source: Source, spec: WorkspaceSpec, observer: Observer) -> AsyncIterator[Folder]:
        """A folder of its own for one attempt, holding the spec's prefix as `source` has it."""
        path = self._new_folder()
        try:
            with observer.phase("download"):
                entries = await list_folder(source.repository, source.commit, spec.key_prefix)
                await write_out(source.repository, source.commit, entries, path)
                files = [] if spec.read_only else [name for name in entries if not is_marker(name)]
                digests = await asyncio.to_thread(lambda: {name: digest(path / name) for name in files})
            if not entries:
                observer.event("empty_input", location=str(source.location), prefix=spec.prefix)
            yield Folder(path, spec.key_prefix, entries, digests)
        finally:
            await asyncio.to_thread(_remove, path)

    def _new_folder(self) -> Path:
        try:
            self._root.mkdir(0o700, parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix="attempt-", dir=self._root))
        except OSError as error:
            raise UsageError(
                f"Cannot make a folder in {self._root}: {error.strerror}. "
                "Set PERAGO_WORKSPACE_ROOT to a writable place.",
                code="bad_setting",
                terminal=False,
            ) from None


def _remove(path: Path) -> None:
    # A function may have left folders that even their owner cannot write to.
    for parent, folders, _ in os.walk(path):
        for folder in (Path(parent, name) for name in folders):
            with suppress(OSError):
                if not folder.is_symlink():
                    folder.chmod(0o700)
    shutil.rmtree(path, ignore_errors=True)
