"""A test's own tasks on a real Conductor, and the workers that serve them."""

import json
import uuid
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.cli import Process
from tests.support.waiting import eventually

SCRIPTED = Path(__file__).with_name("scripted.py")
TASKS = ("plain", "other", "writer")
PATIENCE = 90


@dataclass
class Pod:
    """A running `perago start`."""

    process: Process

    def events(self, name=None):
        lines = self.process.stderr.split("\n")[:-1]
        events = [json.loads(line) for line in lines if line.startswith("{")]
        return [event for event in events if name in (None, event["event"])]

    def event(self, name, count=1):
        """Wait for an event."""

        def found():
            ended = self.process.returncode is not None
            if len(events := self.events(name)) < count and ended:
                raise RuntimeError(f"The worker ended without {name!r}:\n{self.process.output()}")
            return events[count - 1 :]

        return eventually(found, PATIENCE)[0]

    def get(self, path):
        return httpx.get(f"http://{self.event('listening')['address']}{path}", trust_env=False, timeout=30)

    def metric(self, name, **labels):
        """The sum of the matching samples, or None if there are none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics").text)
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def descendants(self):
        return [each.pid for each in psutil.Process(self.process.pid).children(recursive=True)]


class Stage:
    def __init__(self, conductor, perago, folder, lakefs=None):
        self.conductor, self.lakefs, self._perago = conductor, lakefs, perago
        self.prefix = f"t{uuid.uuid4().hex[:10]}"
        self.meeting = folder / f"meeting-{self.prefix}"
        self.meeting.mkdir()
        self.env = {
            "TEST_MEETING": str(self.meeting),
            "TEST_PREFIX": self.prefix,
            **conductor.env,
            **(lakefs.env if lakefs else {}),
        }
        self.repository = lakefs and lakefs.create_repository()
        self._runs = []
        self.register()

    def name(self, task):
        return f"{self.prefix}.{task}"

    def register(self, **fields):
        defaults = {"retryCount": 0, "retryDelaySeconds": 0, "responseTimeoutSeconds": 600}
        taskdefs = [{"name": self.name(task), **defaults, **fields} for task in TASKS]
        self.conductor.post("/metadata/taskdefs", json=taskdefs)

    def spawn(self, *tasks, options=(), env=None):
        targets = [f"{SCRIPTED}:{task}" for task in tasks]
        arguments = ["start", *targets, "--listen", "127.0.0.1:0", *options]
        return Pod(self._perago.spawn(*arguments, env={**self.env, **(env or {})}))

    def start(self, *tasks, slots=1, options=(), env=None):
        pod = self.spawn(*tasks, options=["-j", slots, *options], env=env)
        pod.event("ready")
        return pod

    def submit(self, task, do="nothing", mark="it", *, domain=None, ref=None):
        input = {"params": {"do": do, "mark": mark}}
        if task == "writer":
            ref = ref or self.lakefs.head(self.repository)
            input["workspace"] = {"repository": self.repository, "branch": "main", "ref": ref}
        wiring = {key: f"${{workflow.input.{key}}}" for key in input}
        step = {"name": self.name(task), "taskReferenceName": "step", "inputParameters": wiring}
        request = {
            "name": self.prefix,
            "workflowDef": {"name": self.prefix, "schemaVersion": 2, "tasks": [step]},
            "input": input,
            "taskToDomain": {"*": domain} if domain else {},
        }
        self._runs.append(run := self.conductor.post("/workflow", json=request))
        return run

    def attempts(self, run):
        return self.conductor.workflow(run)["tasks"]

    def attempt(self, run):
        return self.attempts(run)[-1]

    def end_of(self, run):
        """Wait for a run to end, and return its last attempt."""
        eventually(lambda: self.conductor.workflow(run)["status"] != "RUNNING", PATIENCE, interval=0.1)
        return self.attempt(run)

    def result(self, run):
        attempt = self.end_of(run)
        assert attempt["status"] == "COMPLETED", attempt.get("reasonForIncompletion")
        return attempt["outputData"]["result"]

    def task_log(self, run):
        return [line["log"] for line in self.conductor.get(f"/tasks/{self.attempt(run)['taskId']}/log") or ()]

    def heard(self, mark):
        """Wait for a function's mark, such as "it.began", and return what it wrote there."""
        eventually((self.meeting / mark).exists, PATIENCE)
        return json.loads((self.meeting / mark).read_text())

    def say(self, mark):
        (self.meeting / mark).touch()

    def unsay(self, mark):
        (self.meeting / mark).unlink()

    def files(self):
        return self.lakefs.files(self.repository)

    def close(self):
        """Conductor would go on sweeping the runs that a test left open."""
        with suppress(httpx.HTTPError):
            for run in self._runs:
                if self.conductor.workflow(run)["status"] == "RUNNING":
                    self.conductor.request("DELETE", f"/workflow/{run}")


def are_gone(pids):
    def is_gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, pids))


@pytest.fixture
def stage(conductor, perago, tmp_path):
    """For tasks with no folder."""
    with closing(Stage(conductor, perago, tmp_path)) as made:
        yield made


@pytest.fixture
def lake(conductor, lakefs, perago, tmp_path):
    """A stage with a repository."""
    with closing(Stage(conductor, perago, tmp_path, lakefs)) as made:
        yield made
