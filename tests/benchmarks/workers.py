"""A worker of either runtime as a process: starting it, giving it tasks, and weighing it."""

import json
import os
import shutil
import subprocess
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from tests.benchmarks.rig import Rig, Runtime
from tests.support.cli import Process

TASKS = Path(__file__).with_name("tasks")
LONGEST_TASK = 900


@dataclass
class Growth:
    bytes: int = 0


@dataclass(frozen=True)
class Worker:
    rig: Rig
    name: str
    """Of its task, and of a workflow that holds just that task."""
    process: Process

    def submit(self, params: Mapping[str, Any], repository: str | None = None) -> str:
        """Start a run, on the head of `main` if the task has a folder, and return its id."""
        input: dict[str, Any] = {"params": params}
        if repository:
            ref = self.rig.lakefs.head(repository)
            input["workspace"] = {"repository": repository, "branch": "main", "refType": "commit", "ref": ref}
        return self.rig.conductor.post(f"/workflow/{self.name}", json=input)

    def wait(self, workflow_id: str) -> dict[str, Any]:
        """The run's task as Conductor has it, once it has completed."""
        began = time.monotonic()
        while self.process.returncode is None and (waited := time.monotonic() - began) < LONGEST_TASK:
            time.sleep(min(0.25 + waited / 4, 1.0))  # Seldom, since asking takes time from the task.
            (task,) = self.rig.conductor.workflow(workflow_id)["tasks"]
            if task["status"] == "COMPLETED":
                return task
            if task["status"] not in ("SCHEDULED", "IN_PROGRESS"):
                raise RuntimeError(f"{self.name} is {task['status']}: {task.get('reasonForIncompletion')}")
        raise RuntimeError(f"{self.name} did not end. Its worker said:\n{self.process.output()[-4000:]}")

    def time(self, params: Mapping[str, Any], repository: str | None = None) -> float:
        """Run the task, and return its seconds on Conductor's clock."""
        task = self.wait(self.submit(params, repository))
        return (task["endTime"] - task["startTime"]) / 1000

    def memory(self) -> int:
        """Resident bytes, over all of its processes."""
        root, total = psutil.Process(self.process.pid), 0
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_info().rss
        return total

    @contextmanager
    def growth(self, every: float = 0.02) -> Iterator[Growth]:
        """How far `memory` peaks above what it is now. Frequent sampling slows whatever is timed."""
        growth, before, done = Growth(), self.memory(), threading.Event()

        def sample() -> None:
            while not done.wait(every):
                growth.bytes = max(growth.bytes, self.memory() - before)

        sampler = threading.Thread(target=sample)
        sampler.start()
        try:
            yield growth
        finally:
            done.set()
            sampler.join()


@dataclass(frozen=True)
class Home:
    """A folder with a module of `tasks/`, and the settings to run it under a name of its own."""

    name: str
    folder: Path
    module: str
    runtime: Runtime
    env: dict[str, str]

    @classmethod
    @contextmanager
    def of(cls, rig: Rig, runtime: Runtime, module: str) -> Iterator["Home"]:
        name = f"bench_{uuid.uuid4().hex[:12]}"
        folder = rig.folder / name
        folder.mkdir()
        shutil.copy(TASKS / f"{module}.py", folder)
        env = {
            "PATH": os.defpath,
            "HOME": str(folder),
            "PERAGO_WORKSPACE_ROOT": str(folder / "workspaces"),
            "BENCH_PACKAGE": runtime.package,
            "BENCH_TASK": name,
            **rig.conductor.env,
            **rig.lakefs.env,
            **runtime.env,
            "PYTHONPATH": os.pathsep.join(filter(None, [str(folder), runtime.env.get("PYTHONPATH")])),
        }
        try:
            yield cls(name, folder, module, runtime, env)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def run(self, *args: str) -> str:
        argv = [*self.runtime.command, *args]
        done = subprocess.run(argv, env=self.env, cwd=self.folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"`{args[0]}` of {self.runtime.package} failed:\n{done.stderr}")
        return done.stdout

    def start(self, *options: str, env: Mapping[str, str] | None = None) -> closing[Process]:
        return self.spawn("start", self.module, *options, env=env)

    def spawn(self, *args: str, env: Mapping[str, str] | None = None) -> closing[Process]:
        argv = [*self.runtime.command, *args]
        logs = self.folder / f"output-{uuid.uuid4().hex}"
        return closing(Process(argv, {**self.env, **(env or {})}, self.folder, logs))


@contextmanager
def worker(rig: Rig, runtime: Runtime, module: str, *options: str) -> Iterator[Worker]:
    """`perago start MODULE OPTIONS`, for a module of `tasks/`. Its first task waits for it to be up."""
    with Home.of(rig, runtime, module) as home:
        home.run("extract", module, "--output", "taskdef.json")
        _register(rig, json.loads((home.folder / "taskdef.json").read_text()))
        with home.start(*options) as process:
            yield Worker(rig, home.name, process)


def _register(rig: Rig, taskdef: dict[str, Any]) -> None:
    name = taskdef["name"]
    rig.conductor.post("/metadata/taskdefs", json=[{**taskdef, "retryCount": 0}])
    inputs = {key: f"${{workflow.input.{key}}}" for key in taskdef["inputKeys"]}
    step = {"name": name, "taskReferenceName": "step", "type": "SIMPLE", "inputParameters": inputs}
    workflow = {"name": name, "version": 1, "schemaVersion": 2, "ownerEmail": taskdef["ownerEmail"]}
    rig.conductor.put("/metadata/workflow", json=[{**workflow, "tasks": [step]}])
