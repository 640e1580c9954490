"""Every port call is a request and a reply that travel, so that either can be lost or late."""

import math

from perago_runtime.errors import PeragoError, Unavailable

NEVER = math.inf


class Call:
    """One request. A fault changes these fields before it is sent. Times are in seconds."""

    def __init__(self, process, name, latency):
        self.process = process
        self.name = name
        self.there = self.back = latency
        self.inside = latency
        """Between the server's read and its write, for a call that has both."""
        self.patience = NEVER
        """When the back end gives up and raises `Unavailable`. The request travels on."""
        self.refusal = None
        self.echo = None
        """When a second copy arrives."""
        self.before = []
        self.after = []
        self.reply = process.world.loop.create_future()

    def send(self, serve, write):
        loop = self.process.world.loop
        if self.there != NEVER:
            loop.outside(self.there, self._arrive, serve, write)
        if self.echo is not None:
            loop.outside(self.echo, self._serve, serve)
        if self.patience != NEVER:
            loop.outside(self.patience, self._answer, Unavailable(f"{self.name} got no answer."))
        return self.reply

    def _arrive(self, serve, write):
        for event in self.before:
            event()
        if write is None:
            self._leave(self.refusal or self._serve(serve))
        else:
            read = serve()
            self.process.world.loop.outside(self.inside, lambda: self._leave(write(read, self)))

    def _serve(self, serve):
        try:
            return serve()
        except PeragoError as error:
            return error.with_traceback(None)

    def _leave(self, answer):
        world = self.process.world
        if world.trace is not None:
            shown = repr(answer) if isinstance(answer, Exception) else ""
            if isinstance(answer, str):
                shown = answer[:8] if len(answer) == 64 else answer
            world.say(self.process, f"{self.name} {shown and '-> ' + shown}".strip())
        for event in self.after:
            event()
        if self.back != NEVER:
            world.loop.outside(self.back, self._answer, answer)

    def _answer(self, answer):
        if self.reply.done():
            return
        if isinstance(answer, Exception):
            self.reply.set_exception(answer)
        else:
            self.reply.set_result(answer)
