"""A container engine, through Docker's API: Docker itself, or else a podman that nothing else shares."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import docker
import psutil
import requests

from tests.deploy.stand_in import BASE_IMAGE, stand_in
from tests.servers.launch import OUTER_ENV, Program, Unavailable, setting
from tests.support import CHECKOUT, eventually

PATIENCE = 600
DOCKER_SOCKET = Path("/var/run/docker.sock")
NO_ANSWER = (docker.errors.DockerException, requests.RequestException)

PODMAN_SETTINGS = """\
[containers]
# Its defaults are above the hard limits of some machines, and then no container starts.
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
http_proxy = false
log_driver = "k8s-file"

[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
pull_policy = "never"
compat_api_enforce_docker_hub = false
"""


@dataclass
class Engine:
    client: docker.DockerClient
    description: str
    #: Undoes what the tests made in the engine.
    cleanup: ExitStack
    _images: dict = field(default_factory=dict)

    def image(self, dockerfile="deploy/Dockerfile", target=None):
        """An image of this checkout, built once."""
        if (dockerfile, target) not in self._images:
            self._images[dockerfile, target] = self.build(CHECKOUT, dockerfile, target)
        return self._images[dockerfile, target]

    def build(self, context, dockerfile="Dockerfile", target=None):
        """Build an image, and return its name, which is new."""
        tag = f"perago-test:{uuid.uuid4().hex[:12]}"
        options = {"dockerfile": dockerfile, "target": target, "network_mode": "host", "forcerm": True}
        log = list(self.client.api.build(str(context), tag=tag, rm=True, decode=True, **options))
        said = "".join(each.get("stream") or each.get("error") or "" for each in log)
        assert not any("error" in each for each in log), said
        self.cleanup.callback(self.client.images.remove, tag, force=True)
        return tag


@contextmanager
def open_engine():
    """Raises `Unavailable`, with every reason, if there is none."""
    if sys.platform != "linux":
        raise Unavailable("containers share the host's loopback only on Linux")
    reasons = []
    for way in (_docker, _podman):
        with ExitStack() as stack:
            try:
                client, description = way(stack)
            except Unavailable as error:
                reasons.append(str(error))
                continue
            yield Engine(client, description, stack)
            return
    raise Unavailable("; ".join(reasons))


def _docker(stack):
    host = setting("DOCKER_HOST") or OUTER_ENV.get("DOCKER_HOST") or f"unix://{DOCKER_SOCKET}"
    if not (host.startswith("unix://") and Path(host.removeprefix("unix://")).is_socket()):
        raise Unavailable("no Docker engine has a socket on this machine")
    try:
        client = stack.enter_context(closing(docker.DockerClient(host, timeout=PATIENCE)))
        try:
            client.images.get(BASE_IMAGE)
        except docker.errors.ImageNotFound:
            client.images.pull(BASE_IMAGE)
    except NO_ANSWER as error:
        raise Unavailable(f"Docker did not provide {BASE_IMAGE}: {error}") from None
    return client, f"{_name(client)}, on its {BASE_IMAGE}"


def _podman(stack):
    """Its storage is a temporary folder, so the stand-in never passes for the real image elsewhere."""
    if missing := [name for name in ("podman", "runc") if not shutil.which(name)]:
        raise Unavailable(f"no {missing[0]}")
    tar = stand_in()
    # Not under pytest's folder: the path of a socket must be short.
    folder = Path(tempfile.mkdtemp(prefix="perago-podman-"))
    (folder / "containers.conf").write_text(PODMAN_SETTINGS)
    env = {"PATH": os.environ["PATH"], "HOME": str(folder), "CONTAINERS_CONF": f"{folder}/containers.conf"}
    podman = ["podman", *(f"--{name}={folder / name}" for name in ("root", "runroot", "tmpdir"))]
    podman.append(f"--network-config-dir={folder / 'networks'}")
    stack.callback(_remove_storage, folder, podman, env)

    def run(*arguments):
        done = subprocess.run([*podman, *arguments], env=env, capture_output=True, text=True)
        if done.returncode:
            raise Unavailable(f"`podman {arguments[0]}` failed: {done.stderr.strip()[-500:]}")

    path = "ENV PATH=/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin"
    run("import", "--change", path, "--change", "ENV LANG=C.UTF-8", tar, BASE_IMAGE)
    run("run", "--rm", "--pull=never", "--network=host", BASE_IMAGE, "true")
    address = f"unix://{folder / 'api.sock'}"
    service = Program([*podman, "system", "service", "--time=0", address], folder, env)
    stack.callback(service.stop, kill=False)
    service.start()

    def connect():
        assert service.running(), service.log()
        with suppress(*NO_ANSWER):
            return docker.DockerClient(address, timeout=PATIENCE)

    client = stack.enter_context(closing(eventually(connect, 120)))
    return client, f"{_name(client)}, on a STAND-IN for {BASE_IMAGE}"


def _remove_storage(folder, podman, env):
    # Each exec leaves a monitor, which waits five minutes and would then make the storage anew.
    for process in psutil.process_iter(["name", "cmdline"]):
        if process.info["name"] == "conmon" and str(folder / "root") in (process.info["cmdline"] or ()):
            with suppress(psutil.Error):
                process.kill()
    if os.geteuid() != 0:  # The files belong to the users inside the containers.
        subprocess.run([*podman, "unshare", "rm", "-rf", folder / "root"], env=env, capture_output=True)
    else:  # podman mounts its storage over itself.
        subprocess.run(["umount", folder / "root" / "overlay"], capture_output=True)
    shutil.rmtree(folder, ignore_errors=True)


def _name(client):
    version = client.version()
    return f"{'podman' if 'Podman' in json.dumps(version) else 'Docker'} {version['Version']}"
