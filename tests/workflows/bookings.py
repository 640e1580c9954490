"""A saga on a real Conductor, with real workers. Its params say what goes wrong."""

import json
import uuid
from collections import defaultdict
from contextlib import contextmanager

import pytest

from perago_runtime import submit
from perago_runtime.api.submit import RunHandle
from perago_runtime.authoring.loading.finding import load_one
from perago_runtime.settings import load_settings
from tests.support import eventually
from tests.support.cli import Perago

PATIENCE = 240

MODULE = """\
import json
import time
import uuid
from pathlib import Path

from pydantic import BaseModel

from perago_runtime import *

HOME = Path({home!r})
ONCE = TaskControls(retry=RetryPolicy(count=0))


class Order(BaseModel):
    key: str = ""
    ids: int = 0
    padding: int = 0
    note: str = ""
    nul_in: str = ""
    held: bool = False


class Booking(BaseModel):
    key: str = "the default"
    ids: list[str] = []
    padding: str = ""


def _record(**what):
    with (HOME / "calls").open("a") as calls:
        calls.write(json.dumps(what) + "\\n")


@task(name="{name}.book", controls=ONCE)
def book(order: Order) -> Booking:
    ids = [str(uuid.uuid4()) for _ in range(order.ids)] + ["a\\0b"] * (order.nul_in == "result")
    return Booking(key=order.key, ids=ids, padding="x" * order.padding)


@task(name="{name}.unbook", controls=ONCE)
def unbook(booking: Booking, context: TaskContext) -> None:
    asked = context.step_params["key"]
    _record(key=booking.key, asked=asked, ids=len(booking.ids), padding=len(booking.padding))


@task(name="{name}.ship", controls=ONCE)
def ship(order: Order) -> dict:
    while order.held and not (HOME / order.key).exists():
        time.sleep(0.02)
    if order.nul_in == "reason":
        raise TaskTerminalError("a\\0b")
    return dict(lorry="none")


class Load(BaseModel):
    lorry: int


@task(name="{name}.load")
def load(params: Load) -> None:
    "Its params never fit. An exception would cost the worker a new process for each run."


flow = Workflow("{name}", params=Order)
flow.step(book, params=flow.params, compensate=unbook)
flow.step(load, params=flow.step(ship, params=flow.params).result)

twice = Workflow("{name}.twice", params=Order)
twice.step(book, params=twice.params, compensate=unbook)
twice.step(book, name="again", params=twice.params, compensate=unbook)
twice.step(load, params=twice.step(ship, params=twice.params).result)
"""


class Bookings:
    def __init__(self, conductor, home):
        self.conductor, self.home = conductor, home
        self.name = f"bookings_{uuid.uuid4().hex[:12]}"
        self.target = home / f"{self.name}.py"
        self.target.write_text(MODULE.format(name=self.name, home=str(home)))
        (home / "calls").touch()
        (home / "logs").mkdir()
        self.commands = Perago(logs=home / "logs")

    def perago(self, *arguments, **env):
        return self.commands(*arguments, env=self.conductor.env | env, cwd=self.home, timeout=PATIENCE)

    def serve(self, slots=3, **env):
        return self.commands.spawn("start", self.target, "-j", slots, env=self.conductor.env | env)

    def submit(self, what="flow", **order):
        found = load_one(f"{self.target}:{what}")
        return submit(getattr(found, "fn", found), {"key": uuid.uuid4().hex, **order})

    def start(self, correlation=None, **order):
        """As Conductor's own API and its scheduler do."""
        request = {"name": self.name, "input": {"params": order}, "correlationId": correlation}
        return RunHandle(self.conductor.post("/workflow", json=request), load_settings())

    def until_shipping(self, run):
        def is_shipping():
            tasks = self.conductor.workflow(run.id)["tasks"]
            return any(t["referenceTaskName"] == "ship" and t["status"] == "IN_PROGRESS" for t in tasks)

        eventually(is_shipping, PATIENCE, interval=0.1)

    def let_fail(self, key):
        (self.home / key).touch()

    def unbooked(self):
        """What each call of the compensation was given, by the key in its step's params."""
        calls = defaultdict(list)
        for call in map(json.loads, (self.home / "calls").read_text().splitlines()):
            calls[call.pop("asked")].append(call)
        return calls


def once(key, ids=0, padding=0):
    return [{"key": key, "ids": ids, "padding": padding}]


def served_by(server):
    """Makes the fixture `bookings`: one worker for a module, on the Conductor of the fixture `server`."""

    @pytest.fixture(scope="module")
    def served(request, tmp_path_factory):
        with open_bookings(request.getfixturevalue(server), tmp_path_factory.mktemp("bookings")) as bookings:
            bookings.serve()
            yield bookings

    @pytest.fixture
    def bookings(request, monkeypatch, served):
        monkeypatch.setenv("CONDUCTOR_SERVER_URL", request.getfixturevalue(server).url)
        return served

    return served, bookings


@contextmanager
def open_bookings(conductor, home):
    bookings = Bookings(conductor, home)
    try:
        registered = bookings.perago("register", bookings.target)
        assert registered.returncode == 0, registered.output
        yield bookings
    finally:
        bookings.commands.close()
