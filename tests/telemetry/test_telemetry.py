"""Traces, metrics and logs of real attempts."""

import re
import signal
import threading

import pytest

from perago_runtime.errors import UsageError
from perago_runtime.telemetry.exports import Exports
from tests.support.waiting import eventually
from tests.worker.fronts import Collector, attributes, http, serving


def test_a_real_attempt_arrives_over_otlp_and_its_commit_leads_to_its_trace(lake, tmp_path):
    lake.lakefs.commit(lake.repository, "main", {"data/in.txt": "12345"})
    collector = Collector()
    with serving(http(collector)) as port:
        (tmp_path / ".env").write_text(
            f"OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:{port}\n"
            "OTEL_SERVICE_NAME=shop\nOTEL_EXPORTER_OTLP_HEADERS=x-tenant=7\n"
        )
        pod = lake.start("writer")
        modules = lake.result(lake.submit("writer", "modules", "first"))["modules"]
        run = lake.submit("writer", "measure")
        lake.result(run)
        pod.process.signal(signal.SIGTERM)
        assert pod.process.wait() == 0

    commit = lake.lakefs.log(lake.repository)[0]
    _, trace_id, span_id, _ = commit["metadata"]["perago.traceparent"].split("-")
    spans = {span.span_id.hex(): span for span in collector.spans if span.trace_id.hex() == trace_id}
    root, named = spans[span_id], {span.name: span for span in spans.values()}
    parents = {
        name: spans[span.parent_span_id.hex()].name for name, span in named.items() if span is not root
    }
    assert (root.name, root.parent_span_id) == (lake.name("writer"), b"")
    ids = {"perago.workflow_id": run, "perago.commit": commit["id"], "perago.outcome": "completed"}
    assert ids.items() <= attributes(root).items()
    for phase in ("fence", "classify", "download", "function", "compare", "stage", "merge", "report"):
        assert parents[phase] == root.name
    assert (parents["load"], parents["parse"]) == ("function", "load")
    assert (attributes(named["parse"]), named["parse"].events[0].name) == ({"rows": 3}, "halfway")
    assert "opentelemetry.sdk.trace" not in modules  # That function made no span.
    assert pod.event("published", count=2)["trace_id"] == trace_id
    assert (collector.services, collector.headers[0]["x-tenant"]) == ({"shop"}, "7")

    attempts = collector.metrics["perago.attempts"].sum.data_points
    assert {attributes(point)["outcome"]: point.as_int for point in attempts}["completed"] == 2
    assert collector.metrics["perago.merge.duration"].histogram.data_points[0].count == 2
    (rows,) = collector.metrics["app.rows"].sum.data_points
    assert (rows.as_double, attributes(rows)) == (3, {"kind": "sale", "task": lake.name("writer")})


def test_a_collector_that_never_answers_holds_up_neither_tasks_nor_the_exit(stage):
    asked, over = threading.Event(), threading.Event()

    def hang(*_):
        asked.set()
        over.wait()
        return 503, b""

    with serving(http(hang)) as port:
        env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}",
            "OTEL_EXPORTER_OTLP_TIMEOUT": "3600",
            "OTEL_BSP_SCHEDULE_DELAY": "10",
            "OTEL_METRIC_EXPORT_INTERVAL": "50",
        }
        try:
            pod = stage.start("plain", env=env)
            eventually(asked.is_set)
            for _ in range(3):
                assert stage.result(stage.submit("plain", "measure"))
            assert pod.metric("perago_app_rows_total") == 9
            pod.process.signal(signal.SIGTERM)
            assert pod.process.wait() == 0
        finally:
            over.set()


def test_the_metrics_page_counts_what_happened(lake, proxy):
    lake.register(retryCount=1)
    stale = lake.lakefs.commit(lake.repository, "main", {"data/in.txt": "12345"})
    conductor = proxy(lake.conductor)
    conductor.on("POST", "/tasks$", body="COMPLETED").answer(200, body="lost")
    pod = lake.start("writer", "other", slots=2, env=conductor.env)

    run = lake.submit("writer", "measure")
    pod.event("ended")
    ids = {"workflowInstanceId": run, "taskId": lake.attempt(run)["taskId"]}
    lake.conductor.post("/tasks", json={**ids, "status": "FAILED"})
    lake.result(run)
    lake.end_of(lake.submit("writer", ref=stale))
    lake.result(lake.submit("other", "measure"))
    pod.event("ended", count=4)
    lake.submit("writer", "wait")
    lake.heard("it.began")

    for name, labels, value in [
        ("attempts_total", {"outcome": "completed"}, 2),
        ("attempts_total", {"outcome": "failed_terminally"}, 1),
        ("failures_total", {"code": "head_moved"}, 1),
        ("fence_refusals_total", {"fence": "head"}, 1),
        ("publications_total", {"fence": "soft"}, 2),
        ("supersessions_total", {}, 1),
        ("merge_duration_seconds_count", {}, 2),
        ("phase_duration_seconds_count", {"phase": "function"}, 2),
        ("workspace_bytes_total", {"direction": "upload"}, 2 * len("retry 0")),
        ("slots", {}, 2),
        ("slots_busy", {}, 1),
        ("app_rows_total", {"kind": "sale"}, 9),
        ("app_backlog", {"task": lake.name("writer")}, 7),
        ("app_parse_seconds_count", {}, 3),
        ("attempts_total", {"task": lake.name("other")}, None),  # Its MetricSpec says so.
    ]:
        assert (name, pod.metric(f"perago_{name}", **labels)) == (name, value)
    fetched = pod.metric("perago_workspace_files_total", direction="download")
    assert fetched >= 1
    assert fetched + pod.metric("perago_cache_hits_total") == 4


def test_each_step_is_one_event_with_the_attempts_ids(lake):
    pod = lake.start("writer")
    run = lake.submit("writer", "chat")
    task_id = lake.end_of(run)["taskId"]
    pod.event("ended")

    events = [event for event in pod.events() if "task_id" in event and event["level"] == "info"]
    steps = [event["event"] for event in events if event["event"] != "empty_input"]
    assert steps == ["started", "downloaded", "returned", "changed", "staged", "published", "ended"]
    ids = {"task": lake.name("writer"), "workflow_id": run, "task_id": task_id, "retry": 0}
    assert all(ids.items() <= event.items() for event in events)
    assert {**ids, "logger": "shop", "message": "a two-line\nwarning"}.items() <= pod.event("log").items()
    assert len(pod.events()) == len(pod.process.stderr.splitlines())
    assert pod.process.stdout == ""


def test_progress_and_tracebacks_reach_conductor_and_the_terminal_as_text(stage, perago):
    process = stage.spawn("plain", env={"PERAGO_LOG_FORMAT": "text"}).process
    busy, failing = stage.submit("plain", "report_progress"), stage.submit("plain", "fail")

    assert stage.end_of(failing)["status"] == "FAILED"
    (traceback,) = eventually(lambda: stage.task_log(failing))
    assert traceback.startswith("Traceback (most recent call last):\n  File ")
    assert traceback.rstrip().endswith('ValueError: "quoted" \\ é 漢 ${x}\n\\x1b[31msecond line')
    assert "perago_runtime" not in traceback

    eventually(lambda: 'progress 20,000 of 20,000: rows of "é"' in stage.task_log(busy))
    assert len(stage.task_log(busy)) < 20
    task_id = stage.attempt(busy)["taskId"]
    line = rf"^\d\d:\d\d:\d\d info +{stage.name('plain')} \[{task_id[:8]}\]: completed after"
    eventually(lambda: re.search(line, process.stderr, re.MULTILINE))
    assert "\x1b" not in process.stderr


def test_a_command_prints_a_failures_reason_once(perago, tmp_path):
    (tmp_path / "job.py").write_text(
        "from perago_runtime import TaskFailed\ndef task(params: dict):\n    raise TaskFailed('no stock')\n"
    )

    done = perago("run", "job.py")

    assert done.stderr.splitlines() == ["job: failed with task_failed", "failed: task_failed: no stock"]


@pytest.mark.parametrize(
    ("otel", "expected"),
    [
        ({}, (False, False)),
        ({"TRACES_EXPORTER": "otlp", "SERVICE_NAME": "shop"}, (False, False)),
        ({"EXPORTER_OTLP_TRACES_ENDPOINT": "http://localhost:1/v1/traces"}, (True, False)),
        ({"EXPORTER_OTLP_ENDPOINT": "http://localhost:1", "TRACES_EXPORTER": "none"}, (False, True)),
        ({"EXPORTER_OTLP_ENDPOINT": "http://localhost:1", "SDK_DISABLED": "TRUE"}, (False, False)),
        ({"EXPORTER_OTLP_ENDPOINT": "localhost:1"}, "should be a URL"),
        ({"EXPORTER_OTLP_ENDPOINT": "http://localhost:1", "EXPORTER_OTLP_PROTOCOL": "grpc"}, "http/protobuf"),
    ],
)
def test_nothing_is_exported_without_an_endpoint(otel, expected):
    variables = {f"OTEL_{name}": value for name, value in otel.items()}
    if isinstance(expected, str):
        with pytest.raises(UsageError, match=expected):
            Exports.read(variables)
    else:
        assert Exports.read(variables) == Exports(*expected)
