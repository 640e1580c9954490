"""Conductor as it comes: on SQLite, and moving large payloads to a folder that it does not serve."""

from tests.workflows.bookings import PATIENCE, once, served_by

served, bookings = served_by("sqlite_conductor")


def test_a_saga_is_compensated_once_and_listed(bookings):
    failed, cancelled = bookings.start(key="failed"), bookings.submit(key="cancelled", held=True)
    bookings.until_shipping(cancelled)
    bookings.let_fail("cancelled")
    cancelled.cancel()

    assert {run.wait(PATIENCE).state for run in (failed, cancelled)} == {"rolled_back"}
    assert [bookings.unbooked()[key] for key in ("failed", "cancelled")] == [
        once("failed"),
        once("cancelled"),
    ]
    listed = bookings.perago("status", "--state", "rolled_back", "--workflow", bookings.name, "--json").json
    assert {failed.id, cancelled.id} <= {run["id"] for run in listed}
    assert bookings.perago("status", failed.id[:8], "--json").json["id"] == failed.id


def test_what_only_postgresql_refuses_is_carried(bookings):
    run = bookings.submit(key="nul", note="a\0b", nul_in="result")

    assert (run.wait(PATIENCE).state, bookings.unbooked()["nul"]) == ("rolled_back", once("nul", ids=1))


def test_a_result_that_is_out_of_reach_stops_the_rollback_and_is_never_taken_for_empty(bookings):
    run = bookings.submit(key="big", padding=200_000)

    status = run.wait(PATIENCE)

    assert (status.state, bookings.unbooked()["big"]) == ("rollback_failed", [])
    assert status.reason.startswith("output_offloaded: compensating book: ")
    run.retry(skip=["book"])
    assert run.wait(PATIENCE).state == "rolled_back"


def test_results_that_are_out_of_reach_only_together_are_compensated(bookings):
    assert bookings.submit("twice", key="two", padding=60_000).wait(PATIENCE).state == "rolled_back"
    assert bookings.unbooked()["two"] == once("two", padding=60_000) * 2


def test_a_lone_task_says_which_payload_is_out_of_reach(bookings):
    given, returned = bookings.submit("book", note="n" * 200_000), bookings.submit("book", padding=200_000)

    assert given.wait(PATIENCE).reason.startswith("input_offloaded: ")
    status = returned.wait(PATIENCE)
    assert (status.state, status.result, status.reason[:18]) == ("finished", None, "output_offloaded: ")
