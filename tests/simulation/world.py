"""The two servers, the processes that call them, and the record of what happened."""

import asyncio
from collections import Counter
from contextlib import nullcontext
from itertools import count
from random import Random

from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.ports.hook import HOOK, HOOK_KEY
from perago_runtime.ports.observer import Observer
from perago_runtime.protocol.attempt import Attempt
from perago_runtime.protocol.job import Services
from perago_runtime.protocol.permission.attempt_fence import RunReader
from tests.simulation.conductor import Conductor, OrchestratorPort
from tests.simulation.faults import lose_request
from tests.simulation.loop import PROCESS, VirtualLoop
from tests.simulation.network import Call
from tests.simulation.store import LakeFS, StorePort

FENCE = {HOOK_KEY: HOOK}


class World:
    timeouts = True
    """Whether Conductor notices by itself that a lease has run out."""

    def __init__(self, seed, files, *, traced):
        self.loop = VirtualLoop()
        self.random = Random(seed)
        self.trace = [] if traced else None
        self.tick = count(1).__next__
        """Orders events, even those of one instant."""
        self.seen = Counter()
        self.processes = []
        self.lakefs = LakeFS(self, files)
        self.conductor = Conductor(self)

    def latency(self):
        return 0.01

    def disturb(self, call):
        """Given each call before it is sent."""

    def say(self, who, what):
        if self.trace is not None:
            self.trace.append(f"{self.loop.time():9.3f}  {who!s:<10} {what}")


class Process(Observer):
    """A worker, for the length of one delivery."""

    def __init__(self, world, worker, fence, known_runs=None):
        self.world, self.worker = world, worker
        world.processes.append(self)
        self.name = f"{worker}.{len(world.processes)}"
        self.orchestrator = OrchestratorPort(world.conductor, self)
        self.services = Services(StorePort(world.lakefs, self), self.orchestrator, fence, world.random)
        if known_runs is not None:  # It takes every run for a wide one, and remembers it with its worker.
            self.services.runs = RunReader(self.orchestrator, wide=1)
            self.services.runs._known = known_runs
        self.paused_until = self.cut_off_until = 0.0
        self.dead = self.disturbed = False
        self.calls = []
        self.ticks = {}
        """When each event and phase first happened."""
        self.delivery = self.workflow = self.generation = self.over_since = None
        self.job = self.attempt = self.task = self.outcome = self.error = None

    def __str__(self):
        return self.name

    def start(self, make_job):
        """Poll once, and run what that gives."""
        self.task = asyncio.create_task(self._live(make_job))

    async def ended(self):
        await asyncio.wait([self.task])
        if not self.task.cancelled():
            self.task.result()
        return self

    def crash(self):
        if not self.dead:
            self.dead = True
            self.world.loop.outside(0, self.task.cancel)

    def pause(self, seconds):
        self.paused_until = max(self.paused_until, self.world.loop.time() + seconds)

    def drain(self):
        if self.attempt:
            self.attempt.permit.drain()

    def call(self, name, serve, write=None):
        if self.dead:
            raise Unavailable("The process is dead.")
        call = Call(self, name, self.world.latency())
        self.calls.append(name)
        if self.world.loop.time() < self.cut_off_until:
            lose_request(call)
        else:
            self.world.disturb(call)
        return call.send(serve, write)

    async def _live(self, make_job):
        PROCESS.set(self)
        try:
            delivery = await self.orchestrator.poll()
        except Unavailable:
            return
        if delivery:
            self.job = make_job(self)
            self.attempt = Attempt(delivery, self.job, self.services, self)
            self.outcome = await self.attempt.run()

    def phase(self, name):
        self.ticks.setdefault(name, self.world.tick())
        return nullcontext()

    def event(self, name, **fields):
        self.ticks.setdefault(name, self.world.tick())
        self.world.seen[name] += 1
        if self.world.trace is not None and not self.dead:
            self.world.say(self, " ".join([f"* {name}", *(f"{k}={v!s:.8}" for k, v in fields.items())]))

    def failure(self, error):
        if not self.dead:
            self.error = error
            self.world.seen[error.code if isinstance(error, PeragoError) else "bug"] += 1
            self.world.say(self, f"* ends with {error!r}")
