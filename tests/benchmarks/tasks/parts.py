"""A derived map with one small file in and one out for each part. The benchmark names it."""

import os
import time
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel

from perago_runtime import Input, Workflow, WorkspaceSpec, task


class Part(BaseModel):
    name: str
    seconds: float = 0


@task(name=f"{os.environ['BENCH_TASK']}.shout", workspace=WorkspaceSpec(prefix="out/{name}", derived=True))
def shout(path: Path, params: Part, source: Annotated[Path, Input("data/{name}")]) -> None:
    time.sleep(params.seconds)
    (path / "loud").write_bytes(source.read_bytes().upper())


flow = Workflow(os.environ["BENCH_TASK"])
flow.map(shout, over="data/{name}", params=flow.params)
