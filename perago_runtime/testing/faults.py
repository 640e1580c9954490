"""What a test can make go wrong."""

from __future__ import annotations

from typing import Literal, TypeAlias

from perago_runtime.backends.embedded.orchestrator import EmbeddedOrchestrator
from perago_runtime.errors import UsageError
from perago_runtime.ports.orchestrator import Completed, Delivery, Failed, Outcome

Fault: TypeAlias = Literal["lost_completion"]


class LosesCompletions(EmbeddedOrchestrator):
    """Does not believe a first attempt's completion, and retries at once instead of after a timeout."""

    async def report(self, delivery: Delivery, outcome: Outcome) -> None:
        if isinstance(outcome, Completed) and delivery.task.retry_of is None:
            outcome = Failed("The completion was lost, as the test asked.")
        await super().report(delivery, outcome)


def orchestrator_with(fault: Fault | None) -> type[EmbeddedOrchestrator]:
    if fault not in (None, "lost_completion"):
        raise UsageError(f'There is no fault {fault!r}. Use fault="lost_completion", or leave it out.')
    return LosesCompletions if fault else EmbeddedOrchestrator
