"""Writes files of random bytes. Either runtime can run it: the benchmark says which, and names the task."""

import importlib
import os
from pathlib import Path

from pydantic import BaseModel

runtime = importlib.import_module(os.environ["BENCH_PACKAGE"])

BLOCK = 1024 * 1024


class Params(BaseModel):
    stem: str
    count: int
    size: int


class Result(BaseModel):
    written: int


@runtime.task(
    name=os.environ["BENCH_TASK"],
    owner_email="bench@example.com",
    workspace=runtime.WorkspaceSpec(prefix="data"),
)
def write_files(workspace: Path, params: Params) -> Result:
    for number in range(params.count):
        block = os.urandom(min(params.size, BLOCK))
        with (workspace / f"{params.stem}-{number:05}").open("wb") as file:
            for written in range(0, params.size, BLOCK):
                file.write(block[: params.size - written])
    return Result(written=params.count)
