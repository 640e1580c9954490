"""Whatever functions record, the metrics page stays bounded and valid."""

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from prometheus_client.parser import text_string_to_metric_families

from perago_runtime.authoring.metrics import Measurement
from perago_runtime.telemetry.otel.prometheus import Page
from perago_runtime.telemetry.otel.user_metrics import MAX_METRICS, MAX_SERIES, UserMetrics


@pytest.fixture
def page():
    made = Page()
    provider = MeterProvider([made.reader], shutdown_on_exit=False)
    users = UserMetrics(provider.get_meter("test"))
    made.record = lambda kind, name, labels=None: users.record("t", Measurement(kind, name, 1, labels or {}))
    yield made
    provider.shutdown()


def samples(page):
    found = [
        each for family in text_string_to_metric_families(page.render().decode()) for each in family.samples
    ]
    assert len({(each.name, frozenset(each.labels.items())) for each in found}) == len(found)
    return found


def test_a_label_for_each_row_overflows_and_the_total_stays_right(page):
    problems = [page.record("counter", "app.rows", {"id": str(row)}) for row in range(1000)]

    assert len(samples(page)) == MAX_SERIES + 1
    assert sum(each.value for each in samples(page)) == 1000
    assert problems.index(problems[-1]) == MAX_SERIES


def test_a_name_for_each_row_is_cut_off(page):
    for row in range(1000):
        page.record("gauge", f"app.row{row}")

    assert len(samples(page)) == len(samples(page)) == MAX_METRICS  # A gauge outlasts a scrape.


def test_names_that_prometheus_would_confuse_are_refused(page):
    assert page.record("histogram", "app.load.time") is None

    for kind, name in [
        ("gauge", "app.load.time"),
        ("histogram", "app.Load-time"),
        ("gauge", "app.load_time_sum"),
    ]:
        assert "same name" in page.record(kind, name)[1]
    assert {each.name.rpartition("_")[0] for each in samples(page)} == {"perago_app_load_time"}


def test_odd_labels_become_valid_ones_and_never_replace_ours(page):
    page.record("counter", "app.rows_total", {"task": "x", "le": "1", "9 é": 'a"\n\ud800', "empty": ""})

    (sample,) = samples(page)
    assert sample.name == "perago_app_rows_total"
    assert sample.labels == {"task": "t", "app_task": "x", "app_le": "1", "app_9__": 'a"\\n\\ud800'}
