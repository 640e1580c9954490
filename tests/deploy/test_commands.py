"""The commands, probes and metric names in deploy/, against real servers and a running worker.

No engine is involved: a folder stands in for the image's /app, and ports are moved to free ones.
"""

import re
import shutil
import signal
import subprocess
import sys
import uuid
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from perago_runtime.telemetry.logs import EVENTS
from tests.deploy.tools import (
    alert_rules,
    dashboard_queries,
    dockerfile_list,
    manifests,
    pod_of,
    validate,
)
from tests.support import CHECKOUT, eventually
from tests.worker.stage import Pod

REFERENCE = CHECKOUT / "docs" / "reference" / "telemetry.md"


@pytest.fixture
def app(tmp_path):
    """The example image's /app, with names of its own for the tasks."""
    prefix = f"t{uuid.uuid4().hex[:10]}"
    tasks = shutil.copytree(
        CHECKOUT / "workers", tmp_path / prefix / "tasks", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in tasks.glob("*.py"):
        module.write_text(module.read_text().replace('"sales.', f'"{prefix}.'))
    return tasks.parent


def test_the_manifests_commands_probes_and_metric_names_fit_a_real_worker(app, conductor, lakefs, perago):
    repository = lakefs.create_repository()
    sample = {f"sales/raw/{file.name}": file.read_bytes() for file in app.glob("tasks/sample_data/raw/*")}
    lakefs.commit(repository, "main", sample)
    settings = manifests()["ConfigMap"]["data"]
    assert settings.keys() - conductor.env.keys() - lakefs.env.keys() == {"PERAGO_FENCE", "SWEEP_REPOSITORY"}
    env = {**settings, **conductor.env, **lakefs.env, "PERAGO_HOME": None, "PYTHONDONTWRITEBYTECODE": "1"}
    image = sorted(app.rglob("*"))

    def container(kind):
        return pod_of(manifests()[kind])["containers"][0]

    def spawn(*args):
        moved = (re.sub(r"^0\.0\.0\.0:.*", "127.0.0.1:0", each) for each in args)
        return perago.spawn(
            *(each.replace("$(SWEEP_REPOSITORY)", repository) for each in moved), env=env, cwd=app
        )

    assert spawn("prepare", f"{repository}/main").wait() == 0
    assert spawn(*container("Job")["args"]).wait() == 0
    submitted = spawn("submit", "tasks.clean_sales", "--on", f"{repository}/main")
    assert submitted.wait() == 0
    (trigger,) = manifests(keda=True)["ScaledObject"]["spec"]["triggers"]
    depth = urlsplit(trigger["metadata"]["url"].replace("=sales.", f"={app.name}."))
    assert conductor.get(f"{depth.path.removeprefix('/api')}?{depth.query}") == 1

    worker = container("Deployment")
    pod = Pod(spawn(*worker["args"]))
    assert pod.event("ended")["outcome"] == "completed"
    assert (
        worker["args"][-1] == dockerfile_list("CMD")[-1] == f"0.0.0.0:{worker['ports'][0]['containerPort']}"
    )
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert worker[probe]["httpGet"]["port"] == worker["ports"][0]["name"]
        assert pod.get(worker[probe]["httpGet"]["path"]).status_code == 200
    port = pod.event("listening")["address"].rpartition(":")[2]
    health_check = [each.replace("9464", port) for each in dockerfile_list("HEALTHCHECK")[1:]]
    assert subprocess.run([sys.executable, *health_check]).returncode == 0

    late = ("perago_runs_attention{", "perago_run_duration_seconds_count{")
    eventually(lambda: all(name in pod.get("/metrics").text for name in late), 120)
    page = pod.get(
        manifests()["Deployment"]["spec"]["template"]["metadata"]["annotations"]["prometheus.io/path"]
    )
    check_names(page.text)
    pod.process.signal(signal.SIGTERM)
    assert pod.process.wait() == 0
    assert {event["level"] for event in pod.events()} == {"info"}
    assert spawn(*container("CronJob")["args"]).wait() == 0
    assert sorted(app.rglob("*")) == image  # The root file system can be read-only.
    validate("promtool", "check", "metrics", input=page.text)


def check_names(page):
    """Every metric, label and label value that is asked for is served, and every metric is documented."""
    families = list(text_string_to_metric_families(page))
    samples = [sample for family in families for sample in family.samples]
    for query in [*dashboard_queries(), *(rule["expr"] for rule in alert_rules())]:
        labels = set()
        for name, selector in re.findall(r"(perago_\w+)(\{.*?\})?", query):
            served = {pair for sample in samples if sample.name == name for pair in sample.labels.items()}
            assert any(sample.name == name for sample in samples), name
            labels |= {label for label, _ in served}
            for label, values in re.findall(r'(\w+)=~?"([\w|]+)"', selector):
                assert {(label, value) for value in values.split("|")} <= served, query
        assert set(re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query)))) <= labels, query
    names = {family.name + ("_total" if family.type == "counter" else "") for family in families}
    assert names == set(re.findall(r"^\| `(perago_\w+)`", REFERENCE.read_text(), re.MULTILINE))


def test_every_log_event_is_documented():
    rows = re.findall(r"^\| (`.*?) \|", REFERENCE.read_text().partition("## Log events")[2], re.MULTILINE)

    assert {*EVENTS, "failed", "stale", "interrupted", "log"} <= set(re.findall(r"`(\w+)`", " ".join(rows)))
