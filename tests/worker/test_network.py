"""Reaching the servers: tokens, certificates, proxies, and requests that go astray."""

import asyncio
from contextlib import ExitStack

import pytest
import trustme

from perago_runtime.backends.conductor import token
from perago_runtime.backends.conductor.orchestrator import ConductorOrchestrator
from perago_runtime.errors import Unauthorized, Unavailable
from perago_runtime.settings import Settings
from tests.servers.launch import free_port
from tests.worker.fronts import TokenGate, http, serving, tls_in_front_of, tunnel

KEYS = {"CONDUCTOR_AUTH_KEY": TokenGate.KEY, "CONDUCTOR_AUTH_SECRET": TokenGate.SECRET}


@pytest.fixture
def gate(conductor):
    made = TokenGate(conductor)
    with serving(http(made)) as port:
        made.url = f"http://127.0.0.1:{port}/api"
        yield made


@pytest.fixture
async def connect():
    opened = []

    def make(url, keys=KEYS):
        opened.append(ConductorOrchestrator(url, Settings.model_validate(keys)))
        return opened[-1]

    yield make
    for orchestrator in opened:
        await orchestrator.close()


def test_a_token_that_expires_part_way_is_renewed_and_never_shown(stage, gate):
    pod = stage.start("plain", env={**KEYS, "CONDUCTOR_SERVER_URL": gate.url, "PERAGO_LOG_LEVEL": "debug"})
    run = stage.submit("plain", "wait")
    stage.heard("it.began")

    gate.expire()
    stage.say("it.go")

    assert stage.result(run)
    assert len(gate.issued) == 2
    assert "t0ken" not in pod.process.output()
    assert TokenGate.SECRET not in pod.process.output()


async def test_requests_that_are_refused_together_share_one_new_token(gate, connect):
    conductor = connect(gate.url)
    await asyncio.gather(*(conductor.check() for _ in range(8)))
    gate.expire()
    await asyncio.gather(*(conductor.check() for _ in range(8)))

    assert len(gate.issued) == 2


async def test_an_old_token_is_renewed_and_is_kept_if_that_fails(gate, connect, monkeypatch):
    monkeypatch.setattr(token, "LIFETIME", 0.0)
    conductor = connect(gate.url)
    await conductor.check()
    await conductor.check()
    assert len(gate.issued) == 2

    gate.token_status = 503
    await conductor.check()


async def test_wrong_keys_are_told_from_a_token_service_that_is_away(gate, connect):
    with pytest.raises(Unauthorized, match="CONDUCTOR_AUTH_KEY") as refusal:
        await connect(gate.url, {**KEYS, "CONDUCTOR_AUTH_SECRET": "wr0ng"}).check()
    assert "wr0ng" not in refusal.value.reason
    with pytest.raises(Unauthorized):
        await connect(gate.url, {}).check()

    conductor = connect(gate.url)
    gate.token_status = 502
    with pytest.raises(Unavailable, match="HTTP 502"):
        await conductor.poll("nothing", worker_id="w")
    gate.token_status = 200
    await conductor.check()


async def test_keys_do_no_harm_on_a_conductor_that_wants_none(conductor, connect):
    assert await connect(conductor.url).taskdef("there is no such task") is None


def test_both_servers_are_reached_over_tls_with_a_private_ca_through_a_proxy(lake, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(bundle := tmp_path / "ca.pem")
    certificate = authority.issue_cert("127.0.0.1")
    with ExitStack() as stack:
        # Nothing listens on the ports that the worker is given, so only the proxy leads anywhere.
        ports = {
            free_port(): stack.enter_context(serving(tls_in_front_of(server.url, certificate)))
            for server in (lake.conductor, lake.lakefs)
        }
        via = stack.enter_context(serving(tunnel("me:p@ss", ports)))
        conductor, lakefs = (f"https://127.0.0.1:{port}" for port in ports)
        env = {
            "CONDUCTOR_SERVER_URL": conductor,
            "LAKECTL_SERVER_ENDPOINT_URL": lakefs,
            "HTTPS_PROXY": f"http://me:p%40ss@127.0.0.1:{via}",
        }
        distrustful = lake.spawn("writer", env={**env, "SSL_CERT_FILE": None}).process
        lake.start("writer", env={**env, "SSL_CERT_FILE": str(bundle)})

        assert lake.result(lake.submit("writer"))
        assert lake.files() == {"data/it.txt": b"retry 0"}
        assert distrustful.wait() == 2
        assert "certificate is not trusted" in distrustful.stderr
        assert "p%40ss" not in distrustful.stderr


def test_a_poll_that_is_never_answered_is_given_up_and_work_goes_on(stage, proxy):
    conductor = proxy(stage.conductor)
    lost = conductor.on("GET", "/poll/batch/").hold()
    pod = stage.start("plain", env=conductor.env)
    lost.wait()

    assert stage.result(stage.submit("plain"))
    assert "timed out" in pod.event("poll_failed")["cause"]


def test_a_result_that_cannot_be_delivered_is_sent_again_and_the_function_ran_once(lake, proxy):
    conductor = proxy(lake.conductor)
    conductor.on("POST", "/tasks$", body="COMPLETED").reset()
    refused = conductor.on("POST", "/tasks$", body="COMPLETED", times=2).answer(503)
    pod = lake.start("writer", env=conductor.env)

    assert lake.result(lake.submit("writer"))

    assert len(refused.hits) == 2
    assert (len(pod.events("returned")), len(pod.events("published"))) == (1, 1)


def test_no_heartbeat_is_in_flight_when_the_result_is_sent(stage, proxy):
    stage.register(responseTimeoutSeconds=6)
    conductor = proxy(stage.conductor)
    heartbeat = conductor.on("POST", "/tasks$", body="extendLease").hold()
    answered_first = []
    conductor.on("POST", "/tasks$", body="COMPLETED").before(
        lambda _: answered_first.append(heartbeat.hits[0].status)
    )
    pod = stage.start("plain", env=conductor.env)
    run = stage.submit("plain", "wait")
    heartbeat.wait()

    stage.say("it.go")
    pod.event("returned")
    heartbeat.release()

    assert stage.result(run)
    assert answered_first == [200]
