"""A workflow whose steps all start at once, each to write a prefix of its own on the same branch."""

import os
from pathlib import Path

from perago_runtime import Workflow, WorkspaceSpec, task

NAME = os.environ["BENCH_TASK"]
flow = Workflow(NAME)

for number in range(int(os.environ["BENCH_WRITERS"])):

    @task(name=f"{NAME}.w{number}", workspace=WorkspaceSpec(prefix=f"p{number}", on_advance="rebase"))
    def write(path: Path) -> None:
        (path / "a").write_bytes(os.urandom(16))

    flow.step(write, name=f"w{number}", after=[])
