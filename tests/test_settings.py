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


def test_a_mistyped_variable_draws_a_warning(monkeypatch):
    monkeypatch.setenv("PERAGO_FENSE", "hard")

    assert load_settings().warnings == (
        "PERAGO_FENSE is not a setting, and is ignored. Did you mean PERAGO_FENCE?",
    )
