"""What can go wrong at a port call. A fault is a function that is given the `Call` before it is sent."""

from perago_runtime.ports.store import MergeBusy
from tests.simulation.network import NEVER

RESET = 0.2
"""Seconds after which a connection that breaks is noticed."""


def lose_request(call):
    call.there, call.patience = NEVER, RESET


def lose_reply(call):
    call.back, call.patience = NEVER, RESET


def busy(call):
    call.refusal = MergeBusy("The branch is busy.")


def crash_before(call):
    lose_request(call)
    call.process.crash()


def crash_after(call):
    """The request is on its way, and nobody is left to hear the reply."""
    call.process.crash()


def arrive_late(seconds):
    """The caller is told that it failed, and the server carries it out all the same."""

    def fault(call):
        call.there, call.patience = seconds, RESET

    return fault


def orphan(seconds):
    """The process dies, and its last request stays in the network for this long."""
    return together(arrive_late(seconds), crash_after)


def outage(seconds):
    """This request is late, and the process's next ones are lost until it has arrived."""

    def fault(call):
        arrive_late(seconds)(call)
        call.process.cut_off_until = call.process.world.loop.time() + seconds

    return fault


def slow(seconds):
    """The caller goes on waiting."""

    def fault(call):
        call.there = seconds

    return fault


def stall(seconds):
    """The server has read a task, and is slow to write it back."""

    def fault(call):
        call.inside = seconds

    return fault


def echo(seconds):
    """It was sent twice, and one copy is late."""

    def fault(call):
        call.echo = seconds

    return fault


def pause(seconds):
    """The whole process stops, heartbeats included, with the request on its way."""
    return lambda call: call.process.pause(seconds)


def before(event):
    """`event()` happens just before the server acts."""
    return lambda call: call.before.append(event)


def after(event):
    """`event()` happens just after the server has acted."""
    return lambda call: call.after.append(event)


def together(*faults):
    def fault(call):
        for each in faults:
            each(call)

    return fault
