"""A task's guarantees for scripts and notebooks, with no Conductor."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Literal, Self

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.backends.choose import Backends
from perago_runtime.errors import PeragoError, UsageError
from perago_runtime.execution.open_files import OpenFiles
from perago_runtime.ports.names import Location
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.source import Source
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.settings import load_settings
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.threads import SideLoop, on_disk
from perago_runtime.workspace.disk import remove
from perago_runtime.workspace.filled_folder import Folder
from perago_runtime.workspace.folders import Folders


class _Abandoned(Exception):
    """Stands for the block's own exception, which must not cross to the side loop."""


class Transaction:
    """Use it once, in `with` or `async with`.

    Attributes:
        path: The folder. If publishing fails, its files are kept, and this says where.
        base: The commit that the folder was filled from.
        ref: After the block, the published commit, or `base` if nothing changed. Otherwise None.
    """

    path: Path
    base: str

    def __init__(
        self,
        location: Location,
        spec: WorkspaceSpec,
        message: str | None,
        budget: PublishBudget | None = None,
    ) -> None:
        self.ref: str | None = None
        self._location = location
        self._spec = spec
        self._message, self._budget = message, budget
        self._life = self._live()
        self._is_used = self._is_given_up = self._is_over = False
        self._unfinished: Exception | None = None

    async def __aenter__(self) -> Self:
        if self._is_used:
            raise UsageError("A transaction is used once. Call transaction(...) again for a new one.")
        self._is_used = True
        await self._life.__aenter__()
        self._files, self._started_in = OpenFiles(self.path), os.getcwd()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._let_go(publishing=(publishing := kind is None and not self._is_given_up))
        await self._end(publishing=publishing)

    def __enter__(self) -> Self:
        loop = SideLoop()
        try:
            loop.call(self.__aenter__())
        except BaseException:
            loop.close()
            raise
        self._loop = loop
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._loop:
            self._let_go(publishing=(publishing := kind is None and not self._is_given_up))
            self._loop.call(self._end(publishing=publishing))

    def rollback(self) -> None:
        """Publish nothing when the block ends, whatever is done in the folder until then."""
        if self._is_over or not self._is_used:
            raise UsageError(
                "rollback() works only inside the block. To take a commit back, revert it in lakeFS."
            )
        self._is_given_up = True

    def _let_go(self, *, publishing: bool) -> None:
        """On the caller's thread, which is the only one that may touch some of its objects."""
        self._is_over = True
        # The folder is about to move, and relative paths, `./.env` and `./.perago` would go with it.
        with suppress(OSError):
            if Path.cwd().is_relative_to(self.path.resolve()):
                os.chdir(self._started_in)
        try:
            self._files.detach_loggers()
            if publishing:
                self._files.finish()
        except Exception as error:
            self._unfinished = error

    async def _end(self, *, publishing: bool) -> None:
        if publishing:
            await self._life.__aexit__(None, None, None)
        else:
            await self._life.__aexit__(_Abandoned, _Abandoned(), None)

    @asynccontextmanager
    async def _live(self) -> AsyncIterator[None]:
        settings, observer = load_settings(), LogObserver()
        async with Backends(settings) as backends:
            source = await Source.newest(backends, self._location)
            async with Folders.of(settings, in_process=True).filled(source, self._spec, observer) as folder:
                self.path, self.base = folder.path, source.commit
                yield
                try:
                    if self._unfinished:
                        raise self._unfinished
                    self.ref = await publish_unattended(
                        source,
                        await folder.changes(),
                        fence=HeadFence(settings.fence),
                        observer=observer,
                        area=self._spec.area,
                        budget=self._budget,
                        message=self._message,
                        on_advance=self._spec.on_advance,
                    )
                except BaseException as error:
                    folder.stay()
                    await on_disk(self._keep_files, folder, settings.home, error)
                    raise

    def _keep_files(self, folder: Folder, home: Path, error: BaseException) -> None:
        """A task can be run again. What a person made by hand may exist nowhere else."""
        if not self.path.is_dir():
            folder.stay(False)
            return
        if kept := _moved(self.path, home / "kept") or _moved(self.path, None):
            self.path = kept
            folder.stay(False)
        words = f"Your files are kept in {self.path}"
        if not kept:
            words = f"Neither PERAGO_HOME nor the temporary folder could take a copy. {words}"
        if isinstance(error, PeragoError):
            error.reason = f"{error.reason} {words}"
            error.args = (error.reason,)
        else:
            error.add_note(words)


def _moved(files: Path, place: Path | None) -> Path | None:
    """Where they are now, in `place` or the temporary folder. A failure leaves no part of a copy."""
    try:
        if place:
            place.mkdir(parents=True, exist_ok=True)
        kept = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=place), "files")
    except OSError:
        return None
    with suppress(OSError):
        return files.rename(kept)
    with suppress(OSError):
        return Path(shutil.copytree(files, kept, symlinks=True))
    remove(kept.parent)
    return None


def transaction(
    location: str,
    *,
    prefix: str = "/",
    message: str | None = None,
    on_advance: Literal["fail", "rebase"] = "fail",
    keep_empty: bool = False,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    publish_budget: PublishBudget | None = None,
) -> Transaction:
    """Edit a folder of `repository/branch`, and publish it as one commit when the block ends.

    Nobody sees the edits until then, and an exception in the block publishes nothing. If somebody else
    commits first, leaving the block raises `PublishFenceError`, and `path` still has your files. With
    `on_advance="rebase"`, commits that stay out of `prefix` are no obstacle. With `keep_empty`, empty
    folders are published as markers. `include` and `exclude` narrow the folder, as for a task. Of
    `publish_budget`, the merge timeout applies.
    """
    spec = WorkspaceSpec(
        prefix=prefix, on_advance=on_advance, keep_empty=keep_empty, include=include, exclude=exclude
    )
    if not isinstance(publish_budget, PublishBudget | None):
        raise UsageError(f"publish_budget= takes PublishBudget(...), not {publish_budget!r}.")
    return Transaction(Location.parse(location), spec, message, publish_budget)
