"""Real workers on real servers, with a proxy in between that a story can make misbehave."""

import asyncio
import uuid
from pathlib import Path

import pytest

from perago_runtime.backends.choose import Backends
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.settings import Settings
from perago_runtime.upkeep.prepare import prepare
from tests.support import eventually

MODULE = """\
from perago_runtime import *
from tests.stories.scripted import play

story = task(
    name={name!r},
    workspace=WorkspaceSpec(**{workspace!r}),
    controls=TaskControls(
        retry=RetryPolicy(delay_seconds=0),
        timeout=TimeoutPolicy(**{timeout!r}),
        publish_budget=PublishBudget(**{budget!r}),
    ),
)(play)
"""

MERGE = ("POST", "/merge/main$")


class World:
    def __init__(self, conductor, lakefs, perago, proxy, folder):
        self.conductor, self.lakefs, self.perago = conductor, lakefs, perago
        self.to_conductor, self.to_lakefs = proxy(conductor), proxy(lakefs)
        self.env = conductor.env | lakefs.env
        self.repo = lakefs.create_repository()
        self.location = f"{self.repo}/main"
        self.name = f"story.{uuid.uuid4().hex[:12]}"
        self._calls = folder / "calls"
        self._calls.mkdir()

    def prepare(self):
        async def run():
            async with Backends(Settings.model_validate(self.env)) as backends:
                await prepare(backends.repository(self.repo), Location(self.repo, "main"), Observer())

        asyncio.run(run())

    def define(self, *, timeout=None, budget=None, **workspace):
        """Write the task's module. The lease is long, unless the story is about losing it."""
        self.timeout = timeout or {"response_seconds": 60}
        values = {
            "workspace": {"prefix": "data", **workspace},
            "timeout": self.timeout,
            "budget": budget or {},
        }
        Path("story.py").write_text(MODULE.format(name=self.name, **values))
        taskdef = {"name": self.name, "retryCount": 3, "retryDelaySeconds": 0}
        taskdef["responseTimeoutSeconds"] = self.timeout["response_seconds"]
        taskdef["timeoutSeconds"] = self.timeout.get("seconds", 0)
        self.conductor.post("/metadata/taskdefs", json=[taskdef])

    def worker(self, *args, **env):
        env = self.to_conductor.env | self.to_lakefs.env | env
        return self.perago.spawn("start", "story.py", *args, env=env)

    def start(self, *parts, params=None, **workspace):
        """Each part is the files that one attempt writes, or a `Part`'s fields."""
        parts = [part if "waits_for" in part else {"writes": part} for part in parts]
        step = {"name": self.name, "taskReferenceName": "étape 1.a", "type": "SIMPLE"}
        step["inputParameters"] = {key: f"${{workflow.input.{key}}}" for key in ("workspace", "params")}
        input = {
            "workspace": {"repository": self.repo, "branch": "main", "ref": self.head(), **workspace},
            "params": params or {"parts": parts, "calls": str(self._calls)},
        }
        definition = {"name": "story", "version": 1, "schemaVersion": 2, "tasks": [step]}
        return self.conductor.post(
            "/workflow", json={"name": "story", "workflowDef": definition, "input": input}
        )

    def attempts(self, run):
        self.conductor.decide(run)
        return self.conductor.workflow(run)["tasks"]

    def end_of(self, run):
        eventually(
            lambda: self.attempts(run) and self.conductor.workflow(run)["status"] != "RUNNING",
            90,
            interval=0.2,
        )
        return self.conductor.workflow(run)

    @property
    def calls(self):
        return len(list(self._calls.iterdir()))

    def head(self):
        return self.lakefs.head(self.repo)

    def commit(self, files, message="By somebody else"):
        return self.lakefs.commit(self.repo, "main", files, message=message)

    def files(self):
        files = self.lakefs.files(self.repo)
        return {key: data.decode() for key, data in files.items() if not key.startswith("_lakefs_actions/")}

    def publications(self):
        """The commits that tasks made, oldest first."""
        return [c for c in self.lakefs.log(self.repo) if c["metadata"].get("perago.kind") == "publish"][::-1]

    def is_tidy(self):
        return self.lakefs.branches(self.repo) == ["main"]


@pytest.fixture
def unprepared(conductor, lakefs, perago, proxy, tmp_path):
    return World(conductor, lakefs, perago, proxy, tmp_path)


@pytest.fixture
def world(unprepared):
    """Its branch has the hook, and is protected."""
    unprepared.prepare()
    return unprepared
