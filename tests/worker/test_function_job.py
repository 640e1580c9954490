import asyncio
import threading
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel

from perago_runtime.authoring.declaring.task import definition_of
from perago_runtime.authoring.loading.finding import Loaded
from perago_runtime.execution.outline import fill_task
from perago_runtime.workflows.jobs import jobs_here


async def test_a_validator_that_blocks_does_not_hold_up_the_loop_that_renews_leases():
    loop_ran, heard = threading.Event(), []

    class Params(BaseModel):
        host: Annotated[str, AfterValidator(lambda host: heard.append(loop_ran.wait(20)) or host)]

    def task(path: Path, params: Params): ...

    asyncio.get_running_loop().call_soon(loop_ran.set)
    (job,) = jobs_here(Loaded((definition_of(task),)), None, None).values()
    await job.ask(fill_task, job.task.name, {"host": "a"})

    assert heard == [True]
