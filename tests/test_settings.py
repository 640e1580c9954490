from pathlib import Path

import pytest

from perago_runtime import PeragoError
from perago_runtime.settings import load_settings
from tests.support.encodings import SAVED_AS, UNMARKED

DOTENV = (
    "CONDUCTOR_SERVER_URL=http://127.0.0.1:1\n# é\n"
    "export CONDUCTOR_AUTH_SECRET='s${HOME}#é'\nOTEL_SERVICE_NAME=x\n"
)
LAKECTL = (
    "server:\n  endpoint_url: http://127.0.0.1:2\n"
    "credentials:\n  access_key_id: 0123\n  secret_access_key: sé\n"
)


@pytest.fixture
def lakectl(monkeypatch, tmp_path):
    monkeypatch.setenv("LAKECTL_CONFIG_FILE", str(tmp_path / "lakectl.yaml"))
    return tmp_path / "lakectl.yaml"


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_files_mean_the_same_however_they_were_saved(lakectl, saved_as):
    Path(".env").write_bytes(SAVED_AS[saved_as](DOTENV))
    lakectl.write_bytes(SAVED_AS[saved_as](LAKECTL))

    settings = load_settings()

    assert (settings.conductor_url, settings.lakefs_url) == (
        "http://127.0.0.1:1/api",
        "http://127.0.0.1:2/api/v1",
    )
    secrets = (settings.conductor_secret, settings.lakefs_key, settings.lakefs_secret)
    assert [secret.get_secret_value() for secret in secrets] == ["s${HOME}#é", "0123", "sé"]
    assert settings.otel == {"OTEL_SERVICE_NAME": "x"}


@pytest.mark.parametrize("saved_as", UNMARKED)
def test_an_encoding_that_is_not_marked_is_refused(saved_as):
    Path(".env").write_bytes(UNMARKED[saved_as](DOTENV))

    with pytest.raises(PeragoError, match=r"\.env.*Save the file as UTF-8"):
        load_settings()


def test_the_environment_wins_over_dotenv_and_that_over_lakectl(lakectl, monkeypatch):
    lakectl.write_text(LAKECTL)
    Path(".env").write_text("LAKECTL_SERVER_ENDPOINT_URL=http://127.0.0.1:3\nPERAGO_FENCE=soft\n")
    monkeypatch.setenv("PERAGO_FENCE", "hard")

    assert (load_settings().lakefs_url, load_settings().fence) == ("http://127.0.0.1:3/api/v1", "hard")

    monkeypatch.setenv("LAKECTL_SERVER_ENDPOINT_URL", "")
    assert load_settings().lakefs_url is None


@pytest.mark.parametrize("ending", ["", "/", "/api", "/api/", "/api/v1", "/api/v1/"])
@pytest.mark.parametrize("server", ["http://127.0.0.1:1", "https://localhost/behind/proxy", "http://api"])
def test_a_url_may_end_in_any_of_the_usual_ways(monkeypatch, server, ending):
    monkeypatch.setenv("LAKECTL_SERVER_ENDPOINT_URL", server + ending)
    monkeypatch.setenv("CONDUCTOR_SERVER_URL", server + ending)

    assert (load_settings().lakefs_url, load_settings().conductor_url) == (
        f"{server}/api/v1",
        f"{server}/api",
    )


@pytest.mark.parametrize(
    ("dotenv", "yaml", "cause"),
    [
        (
            "CONDUCTOR_SERVER_URL=me:hunter2@localhost",
            "",
            "CONDUCTOR_SERVER_URL: this should be a server's URL",
        ),
        ("CONDUCTOR_SERVER_URL=http://me:hunter2@localhost:port", "", "CONDUCTOR_SERVER_URL"),
        ("CONDUCTOR_AUTH_SECRET=“hunter2”", "", "CONDUCTOR_AUTH_SECRET is in curly quotes"),
        ("PERAGO_FENCE=hunter2", "", "PERAGO_FENCE.*'auto', 'hard' or 'soft'"),
        ("A=1\n\nCONDUCTOR_AUTH_SECRET='hunter2", "", "line 3"),
        ("", "credentials:\n  secret_access_key: hunter2: x", "line 2"),
        ("", "credentials: hunter2", "lakectl config"),
    ],
)
def test_a_bad_setting_is_named_without_its_value(lakectl, dotenv, yaml, cause):
    Path(".env").write_text(dotenv)
    lakectl.write_text(yaml)

    with pytest.raises(PeragoError, match=cause) as raised:
        load_settings()

    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "text",
    [
        "server: {endpoint_url: '127.0.0.1:2'}\ncredentials: {access_key_id: 0123}",
        "server:\n  endpoint_url: 127.0.0.1:2/api/v1\ncredentials:\n  access_key_id: 0123",
        "server: {<<: {endpoint_url: 'http://127.0.0.1:2'}}\ncredentials: {access_key_id: 0123}",
        "a: &a {server: {endpoint_url: 'http://127.0.0.1:2'}}\n<<: *a\ncredentials: {access_key_id: 0123}",
        "Server: {Endpoint_URL: 'http://127.0.0.1:2'}\nCREDENTIALS: {ACCESS_KEY_ID: 0123}",
        "server.endpoint_url: http://127.0.0.1:2\ncredentials.access_key_id: 0123",
        "server: {endpoint_url: 'http://127.0.0.1:2'}\ncredentials: {access_key_id: 0123}\n---\nserver: ~",
        "server.endpoint_url: http://127.0.0.1:2\ncredentials: {access_key_id: 0123, secret_access_key: ~}",
    ],
    ids=["no scheme", "no scheme, a path", "merge", "anchor", "case", "dots", "two documents", "null"],
)
def test_lakectls_file_may_be_written_in_any_way_that_yaml_and_lakectl_allow(lakectl, text):
    lakectl.write_text(text)

    settings = load_settings()

    assert (settings.lakefs_url, settings.lakefs_secret) == ("http://127.0.0.1:2/api/v1", None)
    assert settings.lakefs_key.get_secret_value() == "0123"


@pytest.mark.parametrize("name", [".lakectl.yaml", ".lakectl.yml", ".lakectl"])
def test_lakectls_file_is_found_under_its_other_names(monkeypatch, tmp_path, name):
    monkeypatch.delenv("LAKECTL_CONFIG_FILE", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / name).write_text(LAKECTL)

    assert load_settings().lakefs_url == "http://127.0.0.1:2/api/v1"


def test_a_bad_url_in_lakectls_file_is_blamed_on_that_file_and_only_where_it_is_used(lakectl, monkeypatch):
    lakectl.write_text("server: {endpoint_url: lakefs}")

    with pytest.raises(PeragoError, match=r"lakectl.yaml: server.endpoint_url: this should be"):
        load_settings()
    assert load_settings(embedded=True).lakefs_url is None
    monkeypatch.setenv("LAKECTL_SERVER_ENDPOINT_URL", "http://127.0.0.1:3")
    assert load_settings().lakefs_url == "http://127.0.0.1:3/api/v1"


def test_a_mistyped_variable_draws_a_warning(monkeypatch):
    monkeypatch.setenv("PERAGO_FENSE", "hard")

    assert load_settings().warnings == (
        "PERAGO_FENSE is not a setting, and is ignored. Did you mean PERAGO_FENCE?",
    )
