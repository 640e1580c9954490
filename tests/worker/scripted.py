"""The tasks that the worker's tests serve. Each does what its params say: `do` names a function below.

A test and a function meet through files in `TEST_MEETING`: the function leaves a mark, or waits for one.
"""

import ctypes
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from pydantic import BaseModel

from perago_runtime import (
    MetricRecorder,
    MetricSpec,
    PublishBudget,
    TaskContext,
    TaskControls,
    WorkspaceSpec,
    task,
)

MEETING = Path(os.environ["TEST_MEETING"])
PREFIX = os.environ["TEST_PREFIX"]

with (MEETING / "imports").open("a") as imports:
    print(os.getpid(), file=imports)
if (MEETING / "break-import").exists():
    raise RuntimeError("the model file is missing")
while (MEETING / "hold-import").exists():
    time.sleep(0.02)

KEPT = []
SLEEPER = [sys.executable, "-S", "-c", "import time; time.sleep(300)"]


class Params(BaseModel):
    do: str = "nothing"
    mark: str = "it"


class Scene:
    def __init__(self, params, context, metrics, path=None):
        self.mark, self.context, self.metrics, self.path = params.mark, context, metrics, path

    def say(self, what, **facts):
        draft = MEETING / f".{self.mark}.{what}"
        draft.write_text(json.dumps({"pid": os.getpid(), **facts}))
        draft.rename(MEETING / f"{self.mark}.{what}")

    def play(self, do):
        result = getattr(self, do)() or {}
        if self.path:
            (self.path / f"{self.mark}.txt").write_text(f"retry {self.context.retry}")
        return {"pid": os.getpid(), **result}

    def nothing(self):
        pass

    def wait(self):
        self.say("began")
        while not (MEETING / f"{self.mark}.go").exists():
            time.sleep(0.02)

    def ignore_cancellation(self):
        self.say("began", helpers=self._helpers())
        while not self.context.cancelled:
            time.sleep(0.02)
        self.say("told")
        time.sleep(300)

    def hold_the_gil(self):
        """Until the test opens the named pipe. PyDLL keeps the GIL for the length of a call."""
        os.mkfifo(pipe := MEETING / f"{self.mark}.pipe")
        self.say("began", helpers=self._helpers())
        ctypes.PyDLL(None).open(os.fsencode(pipe), os.O_RDONLY)

    def segfault(self):
        self.say("began", helpers=self._helpers())
        ctypes.string_at(0)

    def run_out_of_memory(self):
        os.kill(os.getpid(), signal.SIGKILL)

    def exit(self):
        os._exit(7)

    def fork(self):
        if pid := os.fork():
            os.waitpid(pid, 0)

    def fail(self):
        raise ValueError('"quoted" \\ é 漢 ${x}\n\x1b[31msecond line')

    def report_progress(self):
        for row in range(1, 20_001):
            self.context.progress(row, 20_000, 'rows of "é"')

    def chat(self):
        logging.getLogger("shop").warning("a %s\nwarning", "two-line")

    def modules(self):
        return {"modules": sorted(sys.modules)}

    def measure(self):
        from opentelemetry import trace

        tracer = trace.get_tracer("shop")
        with tracer.start_as_current_span("load"), tracer.start_as_current_span("parse") as span:
            span.set_attribute("rows", 3)
            span.add_event("halfway")
        self.metrics.counter("rows", 3, labels={"kind": "sale"})
        self.metrics.gauge("backlog", 7)
        with self.metrics.timer("parse_seconds"):
            pass

    def leave_a_subprocess(self):
        return {"helpers": self._helpers()}

    def leave_a_thread(self):
        threading.Thread(target=time.sleep, args=(300,), name="flusher", daemon=True).start()

    def leave_a_file(self):
        KEPT.append(file := (self.path / "unflushed.txt").open("w"))
        file.write("still in the buffer")

    def tidy_up(self):
        subprocess.run([sys.executable, "-S", "-c", ""], check=True)
        (thread := threading.Thread(target=time.sleep, args=(0.01,))).start()
        thread.join()

    def _helpers(self):
        """An ordinary subprocess and, where the system can trace one, a daemon that left its session."""
        pids = [subprocess.Popen(SLEEPER).pid]
        if sys.platform == "linux":
            launch = f"import subprocess as s; print(s.Popen({SLEEPER}, stdout=-3, start_new_session=1).pid)"
            pids.append(int(subprocess.check_output([sys.executable, "-S", "-c", launch])))
        return pids


@task(name=f"{PREFIX}.plain")
def plain(params: Params, context: TaskContext, metrics: MetricRecorder) -> dict:
    return Scene(params, context, metrics).play(params.do)


@task(name=f"{PREFIX}.other", metrics=MetricSpec(attempts=False, worker_capacity=False))
def other(params: Params, context: TaskContext, metrics: MetricRecorder) -> dict:
    return Scene(params, context, metrics).play(params.do)


@task(
    name=f"{PREFIX}.writer",
    workspace=WorkspaceSpec(prefix="data"),
    controls=TaskControls(publish_budget=PublishBudget(**json.loads(os.environ.get("TEST_BUDGET", "{}")))),
)
def writer(path: Path, params: Params, context: TaskContext, metrics: MetricRecorder) -> dict:
    return Scene(params, context, metrics, path).play(params.do)
