"""Builds the image and runs it. That pulls from the network, so it needs an engine to be named:

PERAGO_TEST_DOCKER_HOST=unix:///var/run/docker.sock make test ARGS=tests/deploy/test_image.py
"""

import json
import uuid
import warnings
from contextlib import ExitStack, closing

import docker
import pytest

from tests.deploy.tools import dockerfile_list
from tests.servers.launch import setting
from tests.support import CHECKOUT
from tests.support.waiting import eventually

AS_IN_A_POD = {"read_only": True, "cap_drop": ["ALL"], "network_mode": "none"}


@pytest.fixture
def engine():
    if not (host := setting("DOCKER_HOST")):
        warnings.warn("The image was NOT BUILT: PERAGO_TEST_DOCKER_HOST names no engine.", stacklevel=1)
        pytest.skip("No container engine")
    with closing(docker.DockerClient(base_url=host, timeout=600)) as client:
        yield client


@pytest.mark.timeout(1200)
def test_the_image_serves_a_task_as_a_locked_down_process_1_and_drains(engine):
    with ExitStack() as stack:
        tag = f"perago-test:{uuid.uuid4().hex[:12]}"
        engine.images.build(
            path=str(CHECKOUT), dockerfile="deploy/Dockerfile", target="example", tag=tag, rm=True
        )
        stack.callback(engine.images.remove, tag, force=True)
        volume = engine.volumes.create()
        stack.callback(volume.remove, force=True)
        options = {
            **AS_IN_A_POD,
            "tmpfs": {"/tmp": ""},
            "volumes": {volume.name: {"bind": "/scratch", "mode": "rw"}},
            "environment": {"PERAGO_HOME": "/scratch/home"},
        }
        sample = ["run", "tasks/clean_sales.py", "--from", "tasks/sample_data"]
        for command in (sample, ["register", "tasks"]):
            engine.containers.run(tag, [*command, "--embedded"], remove=True, **options)
        worker = engine.containers.run(tag, [*dockerfile_list("CMD"), "--embedded"], detach=True, **options)
        stack.callback(worker.remove, force=True)

        eventually(lambda: b'"event": "ready"' in worker.logs(), 120)
        assert worker.exec_run(dockerfile_list("HEALTHCHECK")).exit_code == 0
        assert worker.exec_run(["id", "-u"]).output.strip() == b"10001"
        submit = ["perago", "submit", "tasks.summarise_sales", "--embedded", "--wait", "--json"]
        assert json.loads(worker.exec_run(submit, stderr=False).output)["state"] == "finished"

        worker.stop(timeout=60)
        assert worker.wait()["StatusCode"] == 0
