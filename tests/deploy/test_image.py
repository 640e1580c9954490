"""The image with no servers, locked down as Compose's worker is."""

import pytest

from tests.deploy.tools import compose_services, dockerfile_list

NO_SERVERS = {"CONDUCTOR_SERVER_URL": "", "LAKECTL_SERVER_ENDPOINT_URL": ""}


@pytest.mark.timeout(1200)
def test_the_images_own_command_serves_what_earlier_containers_left_in_its_volume(host):
    def start(*command):
        return host.service(compose_services()["worker"], NO_SERVERS, [*command, "--embedded"])

    assert start("run", "tasks/clean_sales.py", "--from", "tasks/sample_data").wait() == 0
    assert start("register", "tasks").wait() == 0
    worker = start(*dockerfile_list("CMD"))
    worker.until_healthy()

    assert worker.perago("submit", "tasks.summarise_sales", "--embedded", "--wait")["state"] == "finished"
    assert worker.exec("id", "-u") == "10001\n"
    worker.terminate()
    assert worker.wait() == 0
