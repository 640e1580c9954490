"""What a worker checks before it takes work, and where it finds its tasks."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.execution.lives import write
from tests.servers.launch import free_port
from tests.support import CHECKOUT
from tests.support.cli import Process
from tests.worker.stage import SCRIPTED, Pod


@pytest.mark.parametrize(
    ("env", "words"),
    [
        ({"CONDUCTOR_SERVER_URL": None}, "bad_setting: A worker needs CONDUCTOR_SERVER_URL"),
        ({"LAKECTL_CREDENTIALS_SECRET_ACCESS_KEY": "wr0ng"}, "unauthorized: lakeFS"),
        ({"CONDUCTOR_SERVER_URL": f"http://127.0.0.1:{free_port()}"}, "server_unavailable: Conductor"),
        ({"TEST_PREFIX": "never_registered"}, "not_registered: Conductor has no definition"),
        ({"PERAGO_WORKSPACE_ROOT": str(SCRIPTED / "below")}, "bad_setting: Cannot keep tasks' folders"),
        ({"SSL_CERT_FILE": str(SCRIPTED)}, "bad_setting: SSL_CERT_FILE"),
        ({"HTTP_PROXY": "socks5://me:wr0ng@127.0.0.1:1"}, "bad_setting: HTTP_PROXY should be"),
    ],
    ids=["no-url", "keys", "unreachable", "unregistered", "disk", "ca", "proxy"],
)
def test_what_cannot_work_gives_one_line_and_exit_2(lake, env, words):
    process = lake.spawn("writer", env=env).process

    assert process.wait() == 2
    (line,) = [line for line in process.stderr.splitlines() if not line.startswith("{")]
    assert line.startswith(f"error: {words}")
    assert "wr0ng" not in process.output()


def test_the_disk_is_checked_for_a_task_that_has_only_inputs(perago):
    write("""
        from typing import Annotated

        @task
        def count(raw: Annotated[Path, Input("raw", on="local/main")]): ...
    """)
    assert perago("register", "job.py").returncode == 0

    done = perago("start", "job.py", "--embedded", env={"PERAGO_WORKSPACE_ROOT": "job.py/below"}, timeout=30)

    assert (done.returncode, "Cannot keep tasks' folders" in done.stderr) == (2, True)


def test_an_address_that_cannot_be_listened_on_is_wrong_usage(perago):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        in_use = perago("start", "any", "--listen", f"127.0.0.1:{taken.getsockname()[1]}")
    malformed = perago("start", "any", "--listen", "9464")

    assert (in_use.returncode, "Address already in use" in in_use.stderr) == (2, True)
    assert (malformed.returncode, "is not HOST:PORT" in malformed.stderr) == (2, True)


def test_a_module_that_cannot_be_imported_shows_its_traceback(stage):
    stage.say("break-import")
    process = stage.spawn("plain").process

    assert process.wait() == 2
    assert "import_failed: " in process.stderr
    assert 'raise RuntimeError("the model file is missing")' in process.stderr


def test_installed_packages_plug_their_tasks_in(stage, perago, tmp_path):
    (record := tmp_path / "site" / "shop-1.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: shop\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[perago.tasks]\nshop = shop_tasks:plain\n")
    shutil.copy(SCRIPTED, tmp_path / "site" / "shop_tasks.py")
    path = os.pathsep.join([str(CHECKOUT), str(tmp_path / "site")])

    perago.spawn("start", env={**stage.env, "PYTHONPATH": path})

    assert stage.result(stage.submit("plain"))


def test_a_container_restarts_on_its_volume_as_process_1_again(lake, tmp_path):
    unshare = ["unshare", "--map-root-user", "--pid", "--fork", "--kill-child", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("This machine does not let us make a process namespace.")
    argv = [*unshare, sys.executable, "-m", "perago_runtime", "start", f"{SCRIPTED}:writer"]
    env = {**os.environ, **lake.env, "PYTHONPATH": str(CHECKOUT)}
    names = []
    for life, do in enumerate(["wait", "nothing"]):
        pod = Pod(Process(argv, env, tmp_path, tmp_path / f"life-{life}"))
        try:
            names.append(pod.event("ready")["worker"])
            run = lake.submit("writer", do, do)
            if do == "wait":
                lake.heard("wait.began")  # It dies here, with a folder in use.
            else:
                assert lake.result(run)
                os.kill(pod.descendants()[0], signal.SIGTERM)
                assert pod.process.wait() == 0
        finally:
            pod.process.close()

    assert [name.split("-")[-2] for name in names] == ["1", "1"]
    assert names[0] != names[1]
    assert not list(Path(env["PERAGO_WORKSPACE_ROOT"], "attempts").iterdir())
    assert lake.files() == {"data/nothing.txt": b"retry 0"}


@pytest.mark.parametrize("arguments", [["--help"], ["check", str(CHECKOUT / "workers")]])
def test_commands_that_need_no_server_load_no_sdk(perago, arguments):
    done = perago(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})

    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert (done.returncode, "typer" in loaded) == (0, True)
    assert not loaded & {"conductor", "lakefs", "lakefs_sdk", "aiohttp", "httpx", "opentelemetry"}
