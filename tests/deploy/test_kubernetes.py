"""Each pod of the manifests, in an image that is made as the guide says, against real servers."""

import re
import uuid

import pytest

from perago_runtime import __version__
from tests.deploy.declared import PROBES
from tests.deploy.tools import manifests, pod_of
from tests.support import CHECKOUT

TASK = """\
import os, subprocess, time
from contextlib import suppress
from pathlib import Path
from perago_runtime import task

@task(name="NAME", owner_email="data@example.com")
def slow(path: Path, params: dict) -> dict:
    if params:
        orphan = Path("/proc", subprocess.getoutput("true & echo $!"), "status")
        with suppress(OSError):  # It has ended, and somebody must reap it.
            while "zombie" not in orphan.read_text():
                time.sleep(0.05)
        return {}
    Path("/tmp/began").touch()
    while not Path("/tmp/go").exists():
        time.sleep(0.05)
    (path / "written").write_text(f"by {os.getuid()} in {path.parts[1]}")
    return {}
"""


@pytest.fixture
def image(engine, tmp_path):
    guide = (CHECKOUT / "docs" / "guides" / "deploying.md").read_text()
    recipe = re.search(r"```dockerfile\n(.*?)```", guide, re.DOTALL)[1]
    (tasks := tmp_path / "project" / "tasks").mkdir(parents=True)
    (tasks / "slow.py").write_text(TASK.replace("NAME", f"t{uuid.uuid4().hex[:10]}"))
    (tasks.parent / "requirements.txt").write_text("pydantic\n")
    (tasks.parent / "Dockerfile").write_text(recipe.replace(f"perago-runtime:{__version__}", engine.image()))
    return engine.build(tasks.parent)


@pytest.mark.timeout(1200)
def test_the_pods_register_serve_drain_and_sweep(conductor, lakefs, host, image, perago):
    repository = lakefs.create_repository()
    keys = dict(lakefs.env)
    ours = {**conductor.env, "LAKECTL_SERVER_ENDPOINT_URL": keys.pop("LAKECTL_SERVER_ENDPOINT_URL")}
    settings = manifests()["ConfigMap"]
    sources = {
        settings["metadata"]["name"]: {**settings["data"], **ours, "SWEEP_REPOSITORY": repository},
        "perago-credentials": keys,
    }

    def start(kind):
        return host.pod(pod_of(manifests()[kind]), image, sources)

    def probe(name):
        (container,) = pod_of(manifests()["Deployment"])["containers"]
        asked = container[name]["httpGet"]
        ports = {each["name"]: each["containerPort"] for each in container["ports"]}
        return worker.get(asked["path"], ports[asked["port"]])

    assert perago("prepare", f"{repository}/main", env=lakefs.env).returncode == 0
    assert start("Job").wait() == 0
    worker = start("Deployment")
    worker.until(lambda: probe("startupProbe") == 200)
    assert [probe(name) for name in PROBES] == [200, 200, 200]
    assert "/perago\0start\0" in worker.exec("cat", "/proc/1/cmdline")
    mounts = [line.split() for line in worker.exec("cat", "/proc/mounts").splitlines()]
    assert [options[:3] for _, where, _, options, *_ in mounts if where == "/"] == ["ro,"]

    submit = ("submit", "tasks/slow.py", "--on", f"{repository}/main")
    assert worker.perago(*submit, "--params", '{"orphan": true}', "--wait")["state"] == "finished"
    worker.until(lambda: "zombie" not in worker.exec("sh", "-c", "cat /proc/*/status || true"))

    worker.perago(*submit)
    worker.until(lambda: "began" in worker.exec("ls", "/tmp"))
    worker.terminate()
    worker.until(lambda: probe("readinessProbe") == 503)
    assert probe("livenessProbe") == 200
    assert "written" not in lakefs.files(repository)
    worker.exec("touch", "/tmp/go")

    assert worker.wait() == 0
    assert lakefs.files(repository)["written"] == b"by 10001 in scratch"
    stamp = lakefs.log(repository)[0]["metadata"]
    assert stamp["perago.fence"] == "hard"
    assert conductor.get(f"/tasks/{stamp['perago.task_id']}")["status"] == "COMPLETED"
    assert start("CronJob").wait() == 0
    assert lakefs.branches(repository) == ["main"]
