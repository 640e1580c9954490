"""The publish budget: no merge starts without the time to finish it and report it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from perago_runtime.authoring.declaring.controls import PublishBudget, least_reserve
from perago_runtime.errors import PeragoError
from perago_runtime.ports.clock import now
from perago_runtime.protocol.permission.lease import Lease

LEAST_SECONDS = 0.05
"""How far a field that the author did not set may shrink."""


class BudgetSpent(PeragoError):
    code = "budget_spent"


class ShuttingDown(BudgetSpent):
    """The worker's shutdown grace is what ran out. That is no fault of the task's."""


@dataclass(frozen=True, slots=True)
class Window:
    """The time that a merge has."""

    closes: float
    shortest: float = 0.0
    """The usual worst case of a merge. A resend that has less than this is not started."""


@dataclass(frozen=True, slots=True)
class Need:
    merge: float
    completion: float

    @property
    def total(self) -> float:
        return self.merge + self.completion


class Budget:
    def __init__(self, settings: PublishBudget | None, response_timeout: float) -> None:
        self.settings = settings or PublishBudget()
        self._response_timeout = response_timeout
        self._deadline = math.inf
        self._limit = ""
        self._spent = BudgetSpent

    @property
    def heartbeat_interval(self) -> float:
        """At most a third of the lease, so that one lost heartbeat does not lose it."""
        return min(self.settings.heartbeat_interval_seconds, self._response_timeout / 3)

    @property
    def usual_merge(self) -> float:
        return self.settings.observed_merge_p99_seconds + self.settings.safety_margin_seconds

    def end_by(self, deadline: float, limit: str, spent: type[BudgetSpent] = BudgetSpent) -> None:
        """Add a deadline that cannot be renewed. `limit` names the setting behind it."""
        if deadline < self._deadline:
            self._deadline, self._limit, self._spent = deadline, limit, spent

    def need(self, available: float) -> Need:
        """The merge timeout and the completion reserve. Those that the author did not set shrink to fit."""
        full = Need(
            self.settings.lakefs_merge_timeout_seconds, self.settings.conductor_completion_timeout_seconds
        )
        least = Need(*least_reserve(self.settings, LEAST_SECONDS))
        if available >= full.total:
            return full
        if available <= least.total:
            return least
        share = (available - least.total) / (full.total - least.total)
        merge = least.merge + share * (full.merge - least.merge)
        return Need(merge, available - merge)

    async def reserve(self, lease: Lease) -> Window:
        """Make sure of the time for a merge and its report, or raise `BudgetSpent`."""
        if lease.left < self._affordable().total:
            await lease.renew()  # A lease that is shorter than the need is enough when it is fresh.
            if lease.left <= 0:
                raise BudgetSpent(
                    f"Conductor took longer to renew the lease than the lease lasts "
                    f"({self._response_timeout:g} s). Nothing was published. Raise response_seconds."
                )
        return Window(now() + self._affordable().merge, self.usual_merge)

    def _affordable(self) -> Need:
        left = self._deadline - now()
        least = self.need(0.0).total
        if left < least:
            raise self._spent(
                f"{max(left, 0):.1f} s were left of {self._limit}, and publishing needs {least:g} s. "
                "Nothing was published. Raise that limit, or lower the merge and completion timeouts."
            )
        return self.need(min(left, self._response_timeout))
