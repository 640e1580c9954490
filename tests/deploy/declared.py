"""Runs a Compose service or a Kubernetes pod as its file declares it.

One thing differs: a container shares the host's network, so its addresses are moved to free loopback ports.
A key that is not understood here fails the test, so nothing in deploy/ is passed over unseen.
"""

import json
import os
import re
import shlex
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit

import httpx
from docker.errors import APIError

from tests.deploy.tools import DEPLOY, dockerfile_list
from tests.servers.launch import free_port
from tests.support import CHECKOUT, eventually

PATIENCE = 400
LISTEN = dockerfile_list("CMD")[-1]
PORT = int(LISTEN.rpartition(":")[2])

#: What only Compose itself, or a cluster, acts on.
FOR_COMPOSE = {"depends_on", "ports", "restart"}
FOR_A_CLUSTER = {"automountServiceAccountToken", "enableServiceLinks", "restartPolicy"}
FOR_A_CLUSTER |= {"topologySpreadConstraints"}
PROBES = ("startupProbe", "readinessProbe", "livenessProbe")


class Running:
    """A container that has been started."""

    def __init__(self, container, port, grace):
        self._container, self._port, self._grace = container, port, grace
        self._patience = PATIENCE

    def log(self):
        return self._container.logs().decode("utf-8", "replace")

    def wait(self):
        """Wait for the exit code."""
        return self._container.wait(timeout=self._patience)["StatusCode"]

    def is_up(self):
        self._container.reload()
        return self._container.status == "running"

    def exec(self, *command):
        """Run a command inside, which must succeed, and return its standard output."""
        code, (stdout, stderr) = self._container.exec_run(list(command), demux=True)
        assert code == 0, (stdout, stderr)
        return (stdout or b"").decode()

    def perago(self, *arguments):
        return json.loads(self.exec("perago", *arguments, "--json"))

    def get(self, path, port=PORT):
        """The status of a request to a declared port, or None if nothing listens."""
        assert port == PORT
        try:
            return httpx.get(f"http://127.0.0.1:{self._port}{path}", trust_env=False, timeout=30).status_code
        except httpx.TransportError:
            return None

    def until(self, condition):
        def holds():
            if not self.is_up():
                raise RuntimeError(f"The container has ended:\n{self.log()}")
            return condition()

        return eventually(holds, PATIENCE, interval=0.3)

    def until_healthy(self):
        moved = [each.replace(str(PORT), str(self._port)) for each in dockerfile_list("HEALTHCHECK")]
        self.until(lambda: self._container.exec_run(moved).exit_code == 0)

    def terminate(self):
        """After this, `wait` allows only the declared time."""
        self._container.kill("SIGTERM")
        self._patience = self._grace

    def close(self):
        """Remove it, and print its log, which pytest shows if the test failed."""
        # A forced removal would give a busy machine only seconds for this.
        with suppress(APIError):  # It has ended already.
            self._container.kill()
            self._container.wait(timeout=PATIENCE)
        print(f"--- container {self._container.attrs['Args']}\n{self.log()[-8000:]}")
        self._container.remove(force=True, v=True)


class Host:
    """Starts containers for one test, and removes them and their volumes after it."""

    def __init__(self, engine, folder):
        self._engine, self._folder = engine, folder
        self._cleanup = ExitStack()
        self._volumes = {}

    def close(self):
        self._cleanup.close()

    def service(self, service, addresses, command=None):
        """`addresses` holds the URLs of the servers, under the settings that name them."""
        service = dict(service)
        build = service.pop("build")
        assert (DEPLOY / "compose" / build["context"]).resolve() == CHECKOUT
        assert service.pop("healthcheck", None) in (None, {"disable": True})
        environment, declared = service.pop("environment"), service.pop("command")
        assert addresses.keys() <= environment.keys()
        options = {
            "image": self._engine.image(build["dockerfile"], build["target"]),
            "command": command or declared,
            "environment": environment | addresses,
            "grace": int(service.pop("stop_grace_period", "10s").removesuffix("s")),
            "tmpfs": dict.fromkeys(service.pop("tmpfs", ()), ""),
            "volumes": [self._mount(each) for each in service.pop("volumes", ())],
        }
        for name in {"entrypoint", "user", "read_only", "cap_drop", "security_opt"} & service.keys():
            options[name] = service.pop(name)
        assert service.keys() <= FOR_COMPOSE
        return self._start(**options)

    def pod(self, pod, image, sources):
        """`sources` holds the data of each ConfigMap and Secret, by name."""
        pod = dict(pod)
        (container,) = map(dict, pod.pop("containers"))
        security = pod.pop("securityContext") | container.pop("securityContext")
        user, group = security.pop("runAsUser"), security.pop("fsGroup")
        assert security.pop("runAsNonRoot")
        assert security.pop("seccompProfile") == {"type": "RuntimeDefault"}  # The engine's default too.
        environment = {}
        for source in container.pop("envFrom"):
            (reference,) = source.values()
            environment |= sources[reference["name"]]
        empty = [each["name"] for each in pod.pop("volumes") if "emptyDir" in each]
        folders = self._empty_dirs(empty, image, group)
        options = {
            "image": image,
            "command": [
                re.sub(r"\$\((\w+)\)", lambda m: environment[m[1]], a) for a in container.pop("args")
            ],
            "environment": environment,
            "grace": pod.pop("terminationGracePeriodSeconds", 30),
            "user": str(user),
            "group_add": [str(group)],
            "read_only": security.pop("readOnlyRootFilesystem"),
            "cap_drop": security.pop("capabilities")["drop"],
            "security_opt": [] if security.pop("allowPrivilegeEscalation") else ["no-new-privileges:true"],
            "mem_limit": container.pop("resources")["limits"]["memory"].removesuffix("i"),
            "volumes": [f"{folders[m['name']]}:{m['mountPath']}:rw" for m in container.pop("volumeMounts")],
        }
        assert not security
        assert pod.keys() <= FOR_A_CLUSTER
        assert container.keys() <= {"name", "image", "ports", *PROBES}
        return self._start(**options)

    def _mount(self, declared):
        source, *rest = declared.split(":")
        if not rest:  # An anonymous volume.
            source, rest = uuid.uuid4().hex, [source]
        if source.startswith("."):
            return ":".join([str(DEPLOY / "compose" / source), *rest])
        if source not in self._volumes:
            self._volumes[source] = self._engine.client.volumes.create()
            self._cleanup.callback(self._volumes[source].remove, force=True)
        return ":".join([self._volumes[source].name, *rest])

    def _empty_dirs(self, names, image, group):
        """As the kubelet makes them: root's, open to all, and in the pod's group."""
        (parent := self._folder / f"pod-{uuid.uuid4().hex[:8]}").mkdir()

        def as_root(script):
            options = {"entrypoint": ["sh", "-ec"], "user": "0", "volumes": [f"{parent}:/pod:rw"]}
            assert self._start(image, [f"cd /pod; {script}"], {}, 0, **options).wait() == 0

        as_root(f"install --directory --mode 2777 --group {group} {shlex.join(names)}")
        if os.geteuid() != 0:
            self._cleanup.callback(as_root, f"rm -r {shlex.join(names)}")
        return {name: Path(parent, name) for name in names}

    def _start(self, image, command, environment, grace, **options):
        urls = [value for value in environment.values() if "://" in value]
        assert {urlsplit(url).hostname for url in urls} <= {"127.0.0.1", "localhost"}, urls
        port = free_port()
        command = [each.replace(LISTEN, f"127.0.0.1:{port}") for each in command]
        assert not any("0.0.0.0" in each for each in command)
        container = self._engine.client.containers.create(
            image,
            command,
            environment=environment,
            network_mode="host",
            healthcheck={"test": ["NONE"]},  # It would ask the declared port. See `until_healthy`.
            use_config_proxy=False,
            **options,
        )
        running = Running(container, port, grace)
        self._cleanup.callback(running.close)
        container.start()
        return running
