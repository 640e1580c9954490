"""The validators, and the files that they are pointed at."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
import yaml

from tests.servers.launch import free_port, setting
from tests.support import CHECKOUT

DEPLOY = CHECKOUT / "deploy"
_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])


def lacking(what):
    """Skip with a warning, which pytest prints at the end. `PERAGO_TEST_REQUIRE=validators` fails instead."""
    if "validators" in setting("REQUIRE"):
        pytest.fail(f"{what} is required, and is not installed.", pytrace=False)
    warnings.warn(f"Part of deploy/ was NOT VALIDATED: {what} is not installed.", stacklevel=1)
    pytest.skip(f"No {what}")


def validate(tool, *arguments, **options):
    """Run a validator, which must be content, and return what it printed."""
    program = shutil.which(tool, path=_PATH) or lacking(tool)
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@functools.cache
def manifests(*, keda=False):
    """What `kustomize build` makes of deploy/kubernetes, by kind."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(DEPLOY / "kubernetes", Path(scratch, "kubernetes"))
        if keda:
            text = (top := folder / "kustomization.yaml").read_text()
            top.write_text(text.replace("# components:\n#   - keda", "components:\n  - keda"))
        built = _kustomize(folder)
    return {document["kind"]: document for document in yaml.safe_load_all(built)}


def _kustomize(folder):
    if shutil.which("kustomize", path=_PATH) or not shutil.which("kubectl", path=_PATH):
        return validate("kustomize", "build", folder)
    # Some builds of kubectl ask the current cluster for its version, whatever the command.
    nowhere = {
        "clusters": [{"name": "none", "cluster": {"server": f"http://127.0.0.1:{free_port()}"}}],
        "contexts": [{"name": "none", "context": {"cluster": "none"}}],
        "current-context": "none",
    }
    (config := folder.parent / "kubeconfig").write_text(json.dumps(nowhere))
    env = {"PATH": _PATH, "HOME": str(folder.parent), "KUBECONFIG": str(config)}
    if "kustomizeVersion" not in validate("kubectl", "version", "--client", "-o", "json", env=env):
        lacking("kustomize")
    return validate("kubectl", "kustomize", folder, env=env)


def pod_of(manifest):
    spec = manifest["spec"].get("jobTemplate", manifest)["spec"]
    return spec["template"]["spec"]


def compose_services():
    return yaml.safe_load((DEPLOY / "compose" / "compose.yaml").read_text())["services"]


def dockerfile_list(instruction):
    """The JSON array of an instruction such as CMD."""
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    line = next(line for line in lines if line.startswith(f"{instruction} "))
    return json.loads(line[line.index("[") :])


def alert_rules():
    return yaml.safe_load((DEPLOY / "monitoring" / "alerts.yaml").read_text())["groups"][0]["rules"]


def dashboard_queries():
    panels = json.loads((DEPLOY / "monitoring" / "dashboard.json").read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]
