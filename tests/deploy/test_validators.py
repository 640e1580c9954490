"""deploy/, as the tools for each kind of file see it."""

import re

import yaml

from perago_runtime import PublishBudget, __version__
from perago_runtime.execution.process import EXIT_SECONDS
from perago_runtime.telemetry.otel.providers import FLUSH_SECONDS
from tests.deploy.tools import (
    DEPLOY,
    alert_rules,
    compose_services,
    dashboard_queries,
    manifests,
    pod_of,
    validate,
)

# For each alert, series that must fire it, a sample a minute. `quiet` must fire none.
FIRING = {
    "PeragoFenceBreached": {'perago_failures_total{task="t",code="fence_breached"}': "0x50 1x9"},
    "PeragoNoWorker": {"perago_slots": "2x30"},
    "PeragoLakeFSDown": {"perago_breaker_open": "0x50 1x9"},
    "PeragoConductorDown": {'perago_poll_failures_total{task="t"}': "0+6x60"},
    "PeragoProcessCannotStart": {"perago_process_failures_total": "0+2x60"},
    "PeragoTaskFailing": {
        'perago_attempts_total{task="t",outcome="failed"}': "0+1x60",
        'perago_attempts_total{task="t",outcome="completed"}': "0+2x60",
    },
    "PeragoProcessesDying": {'perago_failures_total{task="t",code="process_died"}': "0+1x60"},
    "PeragoBudgetTooSmall": {'perago_failures_total{task="t",code="outcome_unknown"}': "0x50 1x9"},
    "PeragoMergesSlow": {
        f'perago_merge_duration_seconds_bucket{{task="t",le="{le}"}}': f"0+{step}x60"
        for le, step in [("30.0", 9), ("45.0", 10), ("+Inf", 10)]
    },
    "PeragoSoftFence": {'perago_publications_total{task="t",fence="soft"}': "0+1x60"},
    "PeragoBacklog": {
        f'perago_queue_wait_seconds_bucket{{task="t",le="{le}"}}': f"0+{step}x60"
        for le, step in [("300.0", 1), ("900.0", 10), ("+Inf", 10)]
    },
    "PeragoRunsNeedAPerson": {'perago_runs_attention{need="rollback_failed"}': "0x40 1x19"},
}
QUIET = {
    "perago_slots": "2x60",
    "perago_breaker_open": "0x57 1x2",
    'perago_poll_failures_total{task="t"}': "0x57 1x2",
    'perago_attempts_total{task="t",outcome="failed"}': "0+1x60",
    'perago_attempts_total{task="t",outcome="completed"}': "0+9x60",
    'perago_publications_total{task="t",fence="hard"}': "0+9x60",
}


def test_the_dockerfile_passes_hadolint():
    validate("hadolint", DEPLOY / "Dockerfile")
    assert f"perago-runtime:{__version__} " in (DEPLOY / "Dockerfile").read_text()


def test_the_compose_file_fits_the_specification_and_listens_on_loopback_only():
    validate("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose/compose.yaml")

    ports = [port for service in compose_services().values() for port in service.get("ports", ())]
    assert [port.rsplit(":", 2)[0] for port in ports] == ["127.0.0.1"] * 3


def test_the_manifests_fit_kubernetes_schemas(tmp_path):
    (built := tmp_path / "built.yaml").write_text(yaml.safe_dump_all(manifests().values()))

    said = validate("kubernetes-validate", "--strict", "-k", "1.31", built)

    assert sorted(manifests()) == ["ConfigMap", "CronJob", "Deployment", "Job", "PodDisruptionBudget"]
    assert said.count(" passed for resource ") == len(manifests())


def test_every_pod_is_locked_down_and_has_its_secrets_by_reference():
    for kind in ("Deployment", "Job", "CronJob"):
        pod = pod_of(manifests()[kind])
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsNonRoot"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["image"] == "my-tasks:1.0.0"
        assert container["envFrom"] == [
            {"configMapRef": {"name": manifests()["ConfigMap"]["metadata"]["name"]}},
            {"secretRef": {"name": "perago-credentials"}},
        ]
    selectors = [manifests()[kind]["spec"]["selector"] for kind in ("Deployment", "PodDisruptionBudget")]
    assert selectors[0] == selectors[1]


def test_the_time_to_terminate_covers_the_default_grace_and_the_exit():
    needed = PublishBudget().worker_shutdown_grace_seconds + FLUSH_SECONDS + EXIT_SECONDS

    assert int(compose_services()["worker"]["stop_grace_period"].removesuffix("s")) > needed
    assert pod_of(manifests()["Deployment"])["terminationGracePeriodSeconds"] > needed


def test_the_scaler_takes_over_the_number_of_pods():
    built = manifests(keda=True)

    assert "replicas" not in built["Deployment"]["spec"]
    assert built["ScaledObject"]["spec"]["scaleTargetRef"]["name"] == built["Deployment"]["metadata"]["name"]


def test_each_alert_fires_on_its_own_trouble_and_on_no_other(tmp_path):
    def case(series, alerts):
        expected = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts]
        firing = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in series.items()],
            "promql_expr_test": [{"expr": firing, "eval_time": "60m", "exp_samples": expected}],
        }

    cases = [case(QUIET, []), *(case(QUIET | series, [name]) for name, series in FIRING.items())]
    rules = str(DEPLOY / "monitoring" / "alerts.yaml")
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump({"rule_files": [rules], "tests": cases}))

    validate("promtool", "check", "rules", rules)
    validate("promtool", "test", "rules", tmp_path / "cases.yaml")
    assert [rule["alert"] for rule in alert_rules()] == list(FIRING)


def test_the_dashboards_queries_are_promql(tmp_path):
    queries = [re.sub(r"\$__\w+", "5m", query).replace("$task", ".*") for query in dashboard_queries()]
    rules = [{"record": f"panel:query:n{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))

    assert f"{len(queries)} rules found" in validate("promtool", "check", "rules", tmp_path / "rules.yaml")
