"""How requests travel to Conductor."""

import subprocess
import sys

import pytest

from perago_runtime.backends.choose import Backends
from perago_runtime.errors import Unavailable
from perago_runtime.settings import Settings
from tests.support import CHECKOUT

JSON = {"Content-Type": "application/json"}


def connect(url, **more):
    return Backends(Settings.model_validate({"CONDUCTOR_SERVER_URL": url, **more}))


async def test_a_poll_whose_connection_dies_is_not_sent_again(conductor, proxy):
    lossy = proxy(conductor)
    lossy.on("GET", "/poll/").forward_then_reset()
    async with connect(lossy.url) as backends:
        await backends.orchestrator.check()  # Leaves a connection in the pool.
        with pytest.raises(Unavailable):
            await backends.orchestrator.poll("nothing", worker_id="w")

    assert len([each for each in lossy.requests if "/poll/" in each.path]) == 1


async def test_a_failed_sign_in_does_not_repeat_the_servers_words(conductor, proxy):
    front = proxy(conductor)
    front.on("POST", "/token").answer(500, headers=JSON, body='{"message": "Cannot look up (hunter2)."}')
    async with connect(front.url, CONDUCTOR_AUTH_KEY="k", CONDUCTOR_AUTH_SECRET="hunter2") as backends:
        with pytest.raises(Unavailable, match="HTTP 500") as raised:
            await backends.orchestrator.poll("nothing", worker_id="w")

    assert "hunter2" not in f"{raised.value} {raised.value.reason}"


def test_the_sdk_is_not_loaded_until_something_is_registered():
    code = "import sys, perago_runtime.backends.conductor.orchestrator; print(*sys.modules)"

    done = subprocess.run(
        [sys.executable, "-c", code], cwd=CHECKOUT, capture_output=True, text=True, check=True
    )

    assert not {"conductor", "httpx"} & set(done.stdout.split())
