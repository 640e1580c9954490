"""Telling the orchestrator how an attempt ended. Heartbeats have stopped by now."""

from __future__ import annotations

from itertools import count
from random import Random

from perago_runtime.errors import StaleAttempt, Unavailable
from perago_runtime.protocol.attempt_fence import current_run
from perago_runtime.protocol.clock import answered_by, back_off, now
from perago_runtime.protocol.lease import Lease
from perago_runtime.protocol.orchestrator import Delivery, Orchestrator, Outcome


async def report(
    orchestrator: Orchestrator,
    delivery: Delivery,
    outcome: Outcome,
    *,
    lease: Lease,
    timeout: float,
    random: Random,
) -> None:
    """Send the outcome, and go on trying for `timeout` or for as long as the lease lasts.

    Conductor takes a result from anybody, so we look first. Otherwise a stale twin could fail the
    delivery that owns the task, and an attempt that timed out, but whose task a heartbeat reopened,
    could complete it with a commit that the retry is about to supersede.

    Raises:
        StaleAttempt: Nothing was sent.
        Unavailable: The orchestrator may not have the outcome.
    """
    give_up = now() + max(timeout, lease.left)
    sent = False
    for tries in count():
        try:
            async with answered_by(now() + timeout, "The report to Conductor"):
                await current_run(orchestrator, delivery)
                sent = True
                await orchestrator.report(delivery, outcome)
            # A heartbeat that we never heard back from can overwrite the outcome: look again.
            if not lease.unanswered or now() >= give_up:
                return
        except StaleAttempt:
            if not sent:
                raise
            return  # Most likely it is our own report that ended the task.
        except Unavailable:
            if now() >= give_up:
                raise
        await back_off(tries, random, longest=2.0)
