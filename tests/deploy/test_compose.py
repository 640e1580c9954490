"""Compose's set-up step and worker, in containers, against servers that have Compose's settings."""

from contextlib import closing

import pytest

from tests.deploy.compose_servers import ComposeServers
from tests.deploy.declared import PATIENCE
from tests.deploy.tools import compose_services
from tests.servers import Unavailable

SUMMARISE = ("submit", "tasks.summarise_sales", "--on", "sales/main")


@pytest.fixture
def servers(engine, tmp_path):
    try:
        made = ComposeServers(tmp_path)
    except Unavailable as error:
        pytest.skip(str(error))
    with closing(made):
        yield made


@pytest.mark.timeout(1800)
def test_compose_comes_up_drains_and_comes_back_with_its_data(servers, host, proxy):
    def up():
        servers.up()
        lake = proxy(servers.lakefs)
        addresses = {**servers.conductor.env, "LAKECTL_SERVER_ENDPOINT_URL": servers.lakefs.url}
        assert host.service(compose_services()["setup"], addresses).wait() == 0
        worker = host.service(
            compose_services()["worker"], addresses | {"LAKECTL_SERVER_ENDPOINT_URL": lake.url}
        )
        worker.until_healthy()
        return worker, lake

    worker, lake = up()
    upload = lake.on("POST", "/commits").hold()
    run = worker.perago(*SUMMARISE)["id"]
    upload.wait(PATIENCE)
    worker.terminate()
    worker.until(lambda: worker.get("/readyz") == 503)
    upload.release()

    assert worker.wait() == 0
    assert b"NORTH,4,30,365.00" in servers.lakefs.files("sales")["sales/summary.csv"]
    assert servers.lakefs.log("sales")[0]["metadata"]["perago.fence"] == "hard"

    edited = servers.lakefs.commit("sales", "main", {"sales/raw/2025-01.csv": "Half done"})
    servers.down()
    worker, _ = up()

    assert servers.lakefs.head("sales") == edited
    assert worker.perago("status", run)["state"] == "finished"
    assert worker.perago(*SUMMARISE, "--params", '{"by": "month"}', "--wait")["state"] == "finished"
