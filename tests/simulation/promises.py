"""The five promises, judged from the target's history and Conductor's record once all is at rest.

Nothing here calls the code that it judges. `docs/explanation/promises.md` states each limit that
`Audit._limit` and `Audit._raced` allow.
"""

import json
import math
from itertools import pairwise

from perago_runtime.errors import PeragoError
from perago_runtime.ports.hook import HOOK_KEY
from perago_runtime.ports.orchestrator import Completed, Failed
from tests.simulation.store import TARGET, changed, changes

WHOLE = "1, all or nothing"
GROWS = "2, history only grows"
NO_LOST_UPDATE = "3, no lost update"
NO_STACKING = "4, retries do not stack"
FAIL_CLOSED = "5, fail closed"

MAY_HAVE_LANDED = {"outcome_unknown", "budget_spent", "fence_breached", "attempt_stale"}
"""The errors that do not tell an operator that this attempt left the branch alone."""


class Violation(AssertionError):
    def __init__(self, promise, what):
        super().__init__(f"Promise {promise}: {what}")
        self.promise = promise


def require(holds, promise, what):
    if not holds:
        raise Violation(promise, what)


def stamped(landing, name):
    return landing.commit.metadata.get(f"perago.{name}")


def name(landing):
    return f"{landing.commit.id[:8]} by {landing.by or 'another writer'}"


class Audit:
    def __init__(self, world):
        self._world = world
        self._trees = world.lakefs.trees
        self._history = world.lakefs.landings
        self._place = {landing.commit.id: place for place, landing in enumerate(self._history)}
        self._processes = {process.name: process for process in world.processes}

    def check(self):
        self._history_only_grew()
        publications = [landing for landing in self._history if landing.by]
        ids = [stamped(landing, "publication") for landing in publications]
        require(len(ids) == len(set(ids)), WHOLE, "one merge request landed twice")
        for landing in publications:
            self._was_allowed(landing)
            if not self._raced(landing):
                self._rests_on_what_it_read(landing)
                self._is_one_attempts_work(landing)
        for report in self._world.conductor.reports:
            self._was_entitled(report)
            if isinstance(report.outcome, Completed) and not report.erased:
                self._stands(report)
        for process in self._world.processes:
            self._told_the_truth(process)
        self._nothing_is_left_open()

    def _history_only_grew(self):
        lakefs = self._world.lakefs
        require(not lakefs.direct_writes, WHOLE, f"the target was written directly: {lakefs.direct_writes}")
        require(lakefs.branches.get(TARGET) == self._history[-1].commit.id, GROWS, "the target was reset")
        for older, newer in pairwise(self._history):
            parents = newer.commit.parents if newer.by else newer.commit.parents[:1]
            require(parents == (older.commit.id,), GROWS, f"{name(newer)} has other parents")

    def _raced(self, landing):
        """Whether it went through the soft fence's race window. The hard fence has none."""
        made_for = stamped(landing, "expected_head")
        if landing.commit.parents == (made_for,):
            return False
        lakefs = self._world.lakefs
        hard = lakefs.always_fenced or (lakefs.actions_enabled and HOOK_KEY in self._trees[made_for])
        require(
            not hard and stamped(landing, "fence") == "soft",
            NO_LOST_UPDATE,
            f"{name(landing)} landed on a head that it was not prepared for",
        )
        return True

    def _was_allowed(self, landing):
        """A merge can land late only if it was cleared after its work, and on the head that it expects."""
        head = self._history[self._place[stamped(landing, "expected_head")]]
        since = max(head.tick, landing.by.ticks.get("function_returned", 0))
        require(
            landing.over_since is None or landing.over_since > since,
            NO_STACKING,
            f"{name(landing)} landed, but its attempt was over before its work or its parent existed",
        )
        self._world.seen["soft races"] += self._raced(landing)

    def _since_input(self, landing):
        """What came between a publication's input and itself: its own step's commits, and the others."""
        between = self._history[self._place[_input(landing.by)] + 1 : self._place[landing.commit.id]]
        own = [each for each in between if each.by and each.by.workflow is landing.by.workflow]
        return own, [each for each in between if not (each.by and each.by.workflow is landing.by.workflow)]

    def _rests_on_what_it_read(self, landing):
        spec = landing.by.job.workspace
        own, others = self._since_input(landing)
        for other in others:
            require(
                stamped(other, "format") in (None, "1"), FAIL_CLOSED, f"{name(landing)} passed a new format"
            )
            touches = any(key.startswith(spec.key_prefix) for key in self._changes(other))
            require(
                spec.on_advance == "rebase" and not touches,
                NO_LOST_UPDATE,
                f"{name(landing)} was built blindly on {name(other)}",
            )
        require(not any(map(self._raced, own)), FAIL_CLOSED, f"{name(landing)} covers up a breached fence")

    def _is_one_attempts_work(self, landing):
        own, others = self._since_input(landing)
        expected = self._trees[_input(landing.by)]
        for edits in [*map(self._changes, others), self._author(landing).job.edits]:
            expected = changed(expected, edits)
        wrong = list(changes(expected, self._trees[landing.commit.id]))
        require(not wrong, NO_STACKING if own else WHOLE, f"{name(landing)} is wrong in {wrong}")
        require(
            stamped(landing, "supersedes") == (own[-1].commit.id if own else None),
            NO_STACKING,
            f"{name(landing)} does not name what it supersedes",
        )
        if own and landing.by.job.workspace.on_retry == "reuse" and _work(own[-1].by) == _work(landing.by):
            require(not self._changes(landing), NO_STACKING, f"{name(landing)} publishes reusable work again")

    def _was_entitled(self, report):
        require(
            report.over_since is None or report.over_since > report.by.ticks["report"],
            NO_STACKING,
            f"{report.by} ended a task that had been taken from it before it began to report",
        )
        require(not report.erased_by_own_heartbeat, NO_STACKING, f"{report.by} overwrote its own completion")

    def _stands(self, report):
        """The completed task's commit is its step's last, until an operator runs the step again."""
        process, output = report.by, report.outcome.output
        ref, author = output["workspace"]["ref"], self._processes[output["result"]["by"]]
        require(ref in self._place, WHOLE, f"{process} completed with a commit that is not on the branch")
        require(_work(author) == _work(process), NO_STACKING, f"{process} completed with other work")
        owned = None if ref == _input(process) else self._history[self._place[ref]]
        if owned is None:
            require(not author.job.edits, WHOLE, f"{process} completed without its files")
        else:
            require(not self._raced(owned), NO_LOST_UPDATE, f"{process} completed through a breached fence")
            require(self._author(owned) is author, NO_STACKING, f"{process}'s result and files do not match")
        until = next((tick for tick in process.workflow.reopened if tick > report.tick), math.inf)
        for landing in self._history[self._place[ref] + 1 :]:
            if landing.by and landing.by.workflow is process.workflow and landing.tick < until:
                limit = self._limit(report, owned, landing)
                require(limit, NO_STACKING, f"{process} completed with {ref[:8]}, yet {name(landing)} landed")
                self._world.seen[f"limit: {limit}"] += 1

    def _limit(self, report, owned, late):
        """The stated limit that lets `late` follow a completed task's output, if there is one."""
        process, rival = report.by, late.by
        twin = rival.delivery.task.id == process.delivery.task.id
        forgotten = rival.generation < process.generation
        if self._raced(late):
            return "soft fence"
        first = process.delivery.task.retry_of is None and process.delivery.task.poll_count == 1
        unseen = late.tick > process.ticks.get("function_returned", 0)
        if owned is None and first and unseen and (twin or forgotten):
            return "first delivery made no commit"
        reused = owned is not None and owned.by is not process and late.tick > process.ticks["classify"]
        if reused and (_work(rival) != _work(process) if twin else forgotten):
            return "reuse made no commit"
        if process.generation < sum(tick < report.tick for tick in process.workflow.reopened):
            return "completion from before a rerun"
        if report.replaced:
            return "task reopened by a heartbeat"
        return None

    def _told_the_truth(self, process):
        if (error := process.error) is None:
            return
        require(
            isinstance(error, PeragoError) and error.code != "internal_error",
            FAIL_CLOSED,
            f"{process} failed with no known cause: {error!r}",
        )
        if isinstance(process.outcome, Failed):
            require(process.outcome.reason.startswith(error.code), FAIL_CLOSED, f"{process} hid its cause")
        if any(landing.by is process for landing in self._history):
            require(
                error.code in MAY_HAVE_LANDED,
                FAIL_CLOSED,
                f"{process}'s own merge landed, and it gave the false cause {error.code}",
            )

    def _nothing_is_left_open(self):
        lakefs = self._world.lakefs
        for workflow in self._world.conductor.workflows.values():
            require(workflow.status != "RUNNING", FAIL_CLOSED, f"{workflow.id} neither completed nor failed")
        for branch in lakefs.branches:
            if branch != TARGET:
                maker = lakefs.makers[branch]
                # A request that was cancelled on its way can still create its branch.
                require(maker.disturbed or maker.error, WHOLE, f"{maker} left {branch} for no reason")

    def _author(self, landing):
        """The process whose function made a commit's files."""
        result = stamped(landing, "result")
        return self._processes[json.loads(result)["by"]] if result else landing.by

    def _changes(self, landing):
        return changes(self._trees[landing.commit.parents[0]], self._trees[landing.commit.id])


def _input(process):
    return process.delivery.task.input["workspace"]["ref"]


def _work(process):
    return process.delivery.task.input, process.job.workspace.prefix
