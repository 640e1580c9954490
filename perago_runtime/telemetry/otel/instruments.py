"""The built-in metrics. `docs/reference/telemetry.md` lists them; a name here is a promise."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from opentelemetry.metrics import CallbackOptions, Histogram, Meter, Observation

SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900, 3600, 14400)
# Finer, since people set their publish budget from its 99th percentile.
MERGE_SECONDS = (
    0.025,
    0.05,
    0.1,
    0.2,
    0.35,
    0.5,
    0.75,
    1,
    1.5,
    2,
    3,
    5,
    7.5,
    10,
    15,
    20,
    30,
    45,
    60,
    120,
    300,
)

OUTCOMES = ("completed", "failed", "failed_terminally", "released", "abandoned")
MAX_CODES = 100
"""A function can raise an error with a code of its own, so these are counted."""


class Gauge:
    """Keeps each series' last value. The SDK's own gauge reports a value once, and then forgets it."""

    def __init__(self, meter: Meter, name: str, description: str) -> None:
        self._values: dict[tuple[tuple[str, str], ...], float] = {}
        meter.create_observable_gauge(name, [self._observe], description=description)

    def set(self, value: float, labels: Mapping[str, str] | None = None) -> None:
        self._values[tuple(sorted((labels or {}).items()))] = value

    def _observe(self, _: CallbackOptions) -> Iterable[Observation]:
        return [Observation(value, dict(labels)) for labels, value in self._values.copy().items()]


class Instruments:
    def __init__(self, meter: Meter) -> None:
        def timed(name: str, description: str, bounds: Sequence[float] = SECONDS) -> Histogram:
            return meter.create_histogram(name, "s", description, explicit_bucket_boundaries_advisory=bounds)

        count = meter.create_counter

        self.attempts = count("perago.attempts", "", "Attempts that have ended.")
        self.failures = count("perago.failures", "", "Attempts that ended with an error.")
        self.publications = count("perago.publications", "", "Commits published.")
        self.supersessions = count("perago.supersessions", "", "Commits that replaced an earlier attempt's.")
        self.refusals = count(
            "perago.fence.refusals", "", "Times that a fence stopped a merge or an attempt."
        )
        self.heartbeat_failures = count("perago.heartbeat.failures", "", "Lease renewals that failed.")
        self.attempt_seconds = timed(
            "perago.attempt.duration", "From an attempt's delivery until its slot is free."
        )
        self.wait_seconds = timed("perago.queue.wait", "From a task's scheduling to its first delivery.")
        self.phase_seconds = timed("perago.phase.duration", "Time in each phase of an attempt.")
        self.merge_seconds = timed("perago.merge.duration", "Merge requests, answered or not.", MERGE_SECONDS)
        self.bytes = count("perago.workspace.bytes", "By", "Bytes downloaded, and bytes changed for upload.")
        self.files = count("perago.workspace.files", "", "Files downloaded, changed for upload, and deleted.")
        self.cache_hits = count("perago.cache.hits", "", "Input files that needed no download.")
        self.cache_bytes = count("perago.cache.hit.bytes", "By", "Input bytes that needed no download.")

        self.runs = count("perago.runs", "", "Runs that have ended.")
        self.run_seconds = timed("perago.run.duration", "From a run's start to its end.", SECONDS[5:])
        self.rollbacks = count("perago.rollbacks", "", "Rollbacks that had something to compensate.")
        self.parts = count("perago.parts", "", "Parts of the maps that have finished.")
        self.attention = Gauge(meter, "perago.runs.attention", "Runs that need a person.")

        self.slots = Gauge(meter, "perago.slots", "How many attempts this worker runs at a time.")
        self.busy = meter.create_up_down_counter("perago.slots.busy", "", "Attempts under way.")
        self.breaker_open = Gauge(meter, "perago.breaker.open", "1 while tasks with a folder are held back.")
        self.poll_failures = count("perago.poll.failures", "", "Polls that Conductor did not answer.")
        self.replacements = count("perago.process.replacements", "", "Task processes started anew.")
        self.start_failures = count("perago.process.failures", "", "Task processes that could not start.")

        self._codes: set[str] = set()

    def bounded(self, code: str) -> str:
        if len(self._codes) < MAX_CODES:
            self._codes.add(code)
        return code if code in self._codes else "other"
