"""The protocol with one safeguard taken out. Each function is given pytest's `monkeypatch`."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

from perago_runtime.ports.orchestrator import Completed, Delivery
from perago_runtime.ports.stamp import EXPECTED_HEAD
from perago_runtime.protocol.permission import attempt_fence
from perago_runtime.protocol.permission.lease import Lease
from perago_runtime.protocol.permission.permit import AttemptPermit
from perago_runtime.protocol.publishing import classify, confirm
from perago_runtime.protocol.publishing.confirm import Confirmation
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.publishing.publish import Publisher
from perago_runtime.protocol.publishing.staging import Stager
from perago_runtime.protocol.publishing.survey import Surveyor
from tests.simulation.conductor import OrchestratorPort
from tests.simulation.loop import PROCESS
from tests.simulation.store import TARGET, StorePort

WITHOUT = {}


def removes(function):
    WITHOUT[function.__name__] = function
    return function


async def nothing(*arguments):
    return None


class Unchecked:
    """A permit with its budget, and no attempt fence."""

    def __init__(self, permit):
        self.reserve, self.really_check = permit.reserve, permit.check

    check = nothing


@removes
def expected_head(patch):
    """The hook never sees it. It stays in the stamp, so that the audit can tell what was meant."""
    merge = StorePort.merge

    async def unfenced(self, source, branch, message, metadata):
        return await merge(self, source, branch, message, Unseen(metadata) if branch == TARGET else metadata)

    class Unseen(dict):
        def get(self, key, default=None):
            return default if key == EXPECTED_HEAD else super().get(key, default)

    patch.setattr(StorePort, "merge", unfenced)


@removes
def attempt_fence_itself(patch):
    make = Publisher.__init__
    patch.setattr(
        Publisher,
        "__init__",
        lambda self, intent, permit, *rest: make(self, intent, Unchecked(permit), *rest),
    )


@removes
def attempt_fence_after_the_head_read(patch):
    attempt_fence_itself(patch)
    survey = Publisher._survey

    async def check_first(self, *head):
        await self._permit.really_check()
        return await survey(self, *head)

    patch.setattr(Publisher, "_survey", check_first)


@removes
def distrust_of_the_tasks_own_status(patch):
    def by_the_task_alone(run, ours):
        alone = tuple(replace(task, retried=False) for task in run.tasks if task.id == ours.id)
        return staleness(replace(run, status="RUNNING", tasks=alone), ours)

    staleness = attempt_fence.staleness
    patch.setattr(attempt_fence, "staleness", by_the_task_alone)


@removes
def empty_commit(patch):
    patch.setattr(Delivery, "is_first", True)


@removes
def empty_commit_that_carries_a_result(patch):
    make = classify.Reuse.__init__
    patch.setattr(
        classify.Reuse, "__init__", lambda self, commit, result, _: make(self, commit, result, True)
    )


@removes
def twin_rule(patch):
    patch.setattr(classify, "_twin", lambda *_: None)


@removes
def look_for_our_own_publication(patch):
    patch.setattr(Confirmation, "_find_ours", nothing)


@removes
def wait_for_the_heartbeat_in_flight(patch):
    @asynccontextmanager
    async def kept(self, interval, on_lost):
        heartbeat = asyncio.create_task(self._beat(interval, on_lost))
        try:
            yield
        finally:
            heartbeat.cancel()

    patch.setattr(Lease, "kept", kept)


@removes
def look_before_reporting_a_failure(patch):
    report = AttemptPermit._report

    def blindly(self, outcome):
        if isinstance(outcome, Completed):
            return report(self, outcome)
        return self._runs.orchestrator.report(self.delivery, outcome)

    patch.setattr(AttemptPermit, "_report", blindly)


@removes
def status_of_a_wide_run(patch):
    async def believed(*_):
        return "RUNNING"

    patch.setattr(OrchestratorPort, "run_status", believed)


@removes
def look_for_newer_tasks(patch):
    """It still finds its own task."""
    tasks_after = OrchestratorPort.tasks_after

    async def only_ours(self, *arguments):
        tail = await tasks_after(self, *arguments)
        return [*tail[:1], *(task for task in tail[1:] if task.id == PROCESS.get().delivery.task.id)]

    patch.setattr(OrchestratorPort, "tasks_after", only_ours)


@removes
def look_for_moved_tasks(patch):
    patch.setattr(attempt_fence, "_has_only_grown", lambda *_: True)


@removes
def log_of_the_prefix(patch):
    async def none(*_):
        return set()

    patch.setattr(StorePort, "touching", none)


@removes
def diff_of_a_commit_with_two_parents(patch):
    suspects = Surveyor._suspects

    def as_if_plain(self, commits, scopes):
        return suspects(self, [c for c in commits if len(c.parents) == 1], scopes)

    patch.setattr(Surveyor, "_suspects", as_if_plain)


@removes
def claim_on_what_an_earlier_attempt_wrote(patch):
    patch.setattr(Surveyor, "_take_over", nothing)


@removes
def probe(patch):
    async def believed(*_):
        return True

    patch.setattr(HeadFence, "_works", believed)


@removes
def no_resend_under_the_soft_fence(patch):
    may_resend = Confirmation._may_resend

    def always(self):
        request, self._request = self._request, replace(self._request, fence="hard")
        allowed, self._request = may_resend(self), request
        return allowed

    patch.setattr(Confirmation, "_may_resend", always)


@removes
def parent_check(patch):
    patch.setattr(confirm, "check_parent", lambda *_: None)


@removes
def parent_check_by_a_retry(patch):
    patch.setattr(classify, "check_parent", lambda *_: None)


@removes
def proof_of_a_private_merge(patch):
    carry_over = Stager._carry_over

    async def trusting(self, work, head, scopes):
        try:
            return await self.repository.merge(work, await self.scratch.branch(head), "Trusted", {})
        except confirm.MergeRefused:
            return await carry_over(self, work, head, scopes)

    patch.setattr(Stager, "_carry_over", trusting)
