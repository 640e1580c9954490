import sys
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from dataclasses import dataclass

import httpx
import pytest

from perago_runtime.backends.lakefs.store import LakeFSStore
from perago_runtime.backends.lakefs.transfers.channel import Tuning
from perago_runtime.settings import Settings
from tests.servers import LakeFS, free_port
from tests.servers.lakefs import SERVER_ENV
from tests.servers.launch import Program
from tests.servers.plugin import SERVERS
from tests.support import eventually
from tests.support.proxy import Proxy
from tests.workspace.site import Site


@pytest.fixture
def lake(lakefs, proxy):
    return proxy(lakefs)


@pytest.fixture
async def connect(tmp_path):
    """Makes a site with a root of its own: `connect(env, repository, **tuning)`."""
    async with AsyncExitStack() as stack:
        roots = (tmp_path / f"root{number}" for number in range(100))

        def connect(env, repository, **tuning):
            settings = Settings.model_validate(env)
            store = LakeFSStore(settings.lakefs_url, settings, Tuning(**tuning))
            stack.push_async_callback(store.close)
            return Site(store.repository(repository), next(roots))

        yield connect


@dataclass
class S3:
    lakefs: LakeFS
    storage: Proxy
    """Where presigned URLs lead. lakeFS's own requests do not pass it."""
    url: str


@pytest.fixture(scope="session")
def _s3(pytestconfig, tmp_path_factory):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    argv = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    moto = Program(argv, tmp_path_factory.mktemp("moto"), SERVER_ENV | {"S3_UPLOAD_PART_MIN_SIZE": "1024"})

    def has_bucket():
        assert moto.running(), moto.log()
        with suppress(httpx.TransportError):
            return httpx.put(f"{url}/bucket", trust_env=False, timeout=60).is_success

    with ExitStack() as stack:
        storage = stack.enter_context(closing(Proxy(url)))
        block_store = {
            "endpoint": url,
            "pre_signed_endpoint": storage.url,
            "force_path_style": True,
            "discover_bucket_region": False,
            "credentials": {"access_key_id": "moto-key", "secret_access_key": "moto-secret"},
        }
        stack.callback(moto.remove)
        moto.start()
        eventually(has_bucket, timeout=120, interval=0.2)
        config = {"blockstore": {"type": "s3", "s3": block_store}}
        yield S3(pytestconfig.stash[SERVERS].private(LakeFS, stack, tmp_path_factory, config), storage, url)


@pytest.fixture
def s3(_s3):
    """A real lakeFS that keeps its objects in moto's S3."""
    yield _s3
    _s3.storage.up()
    _s3.storage.forget()


@pytest.fixture
def quick_retries(monkeypatch):
    """For tests in which every try fails."""
    monkeypatch.setattr("perago_runtime.backends.network._backoff", lambda _: 0.0)
