"""A task's function, with no files and no child process."""

import asyncio
from dataclasses import dataclass, field

from perago_runtime.authoring.declaring.controls import PublishBudget
from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.protocol.attempt import work_in_folder
from perago_runtime.protocol.publishing.publish import Product
from perago_runtime.protocol.publishing.staging import Edits


@dataclass
class ScriptedJob:
    workspace: WorkspaceSpec | None
    edits: dict = field(default_factory=dict)
    """By whole key, the new bytes, or None for a deletion."""
    result: dict = field(default_factory=dict)
    seconds: float = 1.0
    raises: Exception | None = None
    budget: PublishBudget | None = None
    meanwhile: object = None
    """Called as the function starts."""
    started: bool = False
    finished: bool = False
    reads_run = False

    async def work(self, assignment):
        if self.workspace is None:
            return {"result": await assignment.reportable((await self._produce(assignment)).result)}
        return await work_in_folder(assignment, self.workspace, lambda source: self._produce(assignment))

    async def _produce(self, assignment):
        self.started = True
        if self.meanwhile:
            self.meanwhile()
        await asyncio.sleep(self.seconds)
        self.finished = True
        assignment.observer.event("function_returned")
        if self.raises:
            raise self.raises
        writes = {key: value for key, value in self.edits.items() if value is not None}
        return Product(Edits(writes, [key for key in self.edits if key not in writes]), self.result)
