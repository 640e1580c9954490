import pytest

from perago_runtime.ports.stamp import Stamp, UnreadableStamp, params_digest, read_stamp

# Users' histories hold stamps like this one. Never edit it: every release must read it.
FORMAT_1 = {
    "perago.format": "1",
    "perago.kind": "publish",
    "perago.key": "7d1c6f0e-52b4-4c5e-9d55-0a4f3b7e9a10/clean",
    "perago.task": "sales.clean",
    "perago.workflow": "sales.nightly",
    "perago.workflow_id": "7d1c6f0e-52b4-4c5e-9d55-0a4f3b7e9a10",
    "perago.task_id": "b3a9e2c4-1f07-4a8d-8c21-6e5d4f3a2b19",
    "perago.retry": "1",
    "perago.scheduled": "1760000000000",
    "perago.worker": "worker-1",
    "perago.publication": "0f8fad5bd9cb469fa16570867728950e",
    "perago.input_ref": "3f2a91c0" * 8,
    "perago.prefix": "sales",
    "perago.params_sha256": "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a",
    "perago.expected_head": "77b01e4d" * 8,
    "perago.fence": "hard",
    "perago.supersedes": "77b01e4d" * 8,
    "perago.result": '{"rows":3}',
    "perago.traceparent": "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01",
}


def test_a_format_1_stamp_opens():
    assert read_stamp(FORMAT_1) == Stamp(
        kind="publish",
        key="7d1c6f0e-52b4-4c5e-9d55-0a4f3b7e9a10/clean",
        task="sales.clean",
        workflow="sales.nightly",
        workflow_id="7d1c6f0e-52b4-4c5e-9d55-0a4f3b7e9a10",
        task_id="b3a9e2c4-1f07-4a8d-8c21-6e5d4f3a2b19",
        retry=1,
        scheduled=1_760_000_000_000,
        worker="worker-1",
        publication="0f8fad5bd9cb469fa16570867728950e",
        input_ref="3f2a91c0" * 8,
        prefix="sales",
        params_sha256=params_digest({}),
        expected_head="77b01e4d" * 8,
        fence="hard",
        supersedes="77b01e4d" * 8,
        result='{"rows":3}',
        traceparent="00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01",
    )


def test_it_is_written_back_as_it_was():
    assert read_stamp(FORMAT_1).metadata() == FORMAT_1


def test_keys_that_it_does_not_know_are_passed_over():
    more = {".lakefs.merge.strategy": "default", "perago.added_later": "x"}

    assert read_stamp(FORMAT_1 | more) == read_stamp(FORMAT_1)


def test_a_commit_with_no_format_is_somebody_elses():
    assert read_stamp({"perago.key": "w/clean"}) is None


def test_a_newer_format_is_refused_by_name():
    stamp = read_stamp(FORMAT_1 | {"perago.format": "2"})

    assert isinstance(stamp, UnreadableStamp)
    assert str(stamp) == "a stamp in format '2', and this release reads format 1"


@pytest.mark.parametrize(
    "metadata",
    [
        {"perago.format": "1"},
        FORMAT_1 | {"perago.kind": "other"},
        FORMAT_1 | {"perago.scheduled": "noon"},
        FORMAT_1 | {"perago.result": "{"},
        FORMAT_1 | {"perago.result": "[]"},
        FORMAT_1 | {"perago.result": "[" * 100_000},
    ],
)
def test_a_damaged_stamp_is_never_taken_for_somebody_elses_commit(metadata):
    assert str(read_stamp(metadata)) == "a damaged stamp"


def test_the_params_digest_ignores_the_order_of_keys_and_never_changes():
    digest = "191a14627826da9a08f4e3affb08ee5de3e2baefbed5f71b750ccf9886d278d9"

    assert params_digest({"b": {"y": "é", "x": None}, "a": [1, 2.5]}) == digest
    assert params_digest({"a": [1, 2.5], "b": {"x": None, "y": "é"}}) == digest
    assert params_digest({"a": [2.5, 1], "b": {"x": None, "y": "é"}}) != digest
