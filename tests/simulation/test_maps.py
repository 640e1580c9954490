"""The six promises hold for maps, and each of their safeguards is needed for that."""

import pytest

from perago_runtime.protocol.derived import part
from perago_runtime.protocol.maps import gather, lead
from tests.simulation.maps import KINDS, SKIPPING
from tests.simulation.promises import NO_LOST_UPDATE, WHOLE
from tests.simulation.runner import SeedFailed, simulate

SEEDS = 150


def test_the_promises_hold_under_every_kind_of_fault():
    seen = simulate(range(SEEDS), maps=True)

    assert [kind for kind in KINDS if not seen[f"fault: {kind}"]] == []
    assert [
        call
        for call in ("start", "private_merge", "merge", "report", "upload")
        if not seen[f"fault at {call}"]
    ] == []
    assert min(seen["parts_failed"], seen["parts_skipped"], seen["head_moved"], seen["attempt_stale"]) >= 3
    assert seen["workflows COMPLETED"] > 0.75 * seen["workflows"]


def proof_of_the_gather(patch):
    patch.setattr(gather, "_repairs", lambda *_: {})


def look_at_the_code_of_carried_work(patch):
    patch.setattr(lead, "_is_todays", lambda *_: True)


def claim_on_the_parts_areas(patch):
    patch.setattr(lead, "claim_of", lambda areas, derived: part.Claim((), map(part.record_key, areas)))


def digest_of_the_files_in_a_record(patch):
    why_stale = part.Part.why_stale
    patch.setattr(part.Part, "why_stale", lambda *given: [w for w in why_stale(*given) if "by hand" not in w])


@pytest.mark.parametrize(
    ("remove", "promises"),
    [
        (proof_of_the_gather, {WHOLE}),
        (look_at_the_code_of_carried_work, {SKIPPING}),
        (claim_on_the_parts_areas, {NO_LOST_UPDATE, WHOLE}),
        (digest_of_the_files_in_a_record, {SKIPPING, WHOLE}),
    ],
)
def test_a_promise_breaks_without(remove, promises):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SeedFailed) as failure:
        remove(patch)
        simulate(range(2000), maps=True)

    assert getattr(failure.value.__cause__, "promise", None) in promises, failure.value
    assert simulate([failure.value.seed], maps=True)["seeds"] == 1
