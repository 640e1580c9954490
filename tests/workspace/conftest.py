import os
import shutil
import tempfile
from pathlib import Path

import pytest

from perago_runtime.backends.embedded.store import EmbeddedStore
from perago_runtime.backends.lakefs.store import LakeFSStore
from perago_runtime.settings import Settings
from perago_runtime.workspace.cache.capabilities import traits
from tests.workspace.site import Site

NOBODY = 65534


@pytest.fixture
async def local(tmp_path):
    """On the embedded store, for what does not depend on the store."""
    store = EmbeddedStore(tmp_path / "store", durable=False)
    yield Site(store.repository("local"), tmp_path / "root")
    await store.close()


@pytest.fixture
async def remote(lakefs, tmp_path):
    settings = Settings.model_validate(lakefs.env)
    store = LakeFSStore(settings.lakefs_url, settings)
    yield Site(store.repository(lakefs.create_repository()), tmp_path / "root")
    await store.close()


@pytest.fixture(params=["local", "remote"], ids=["embedded", "lakefs"])
def site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def provable(tmp_path):
    found = traits(tmp_path)
    if not (found.shows_writes and found.shows_writers):
        pytest.skip("On this file system, cached files are always copied and hashed.")


@pytest.fixture
def tmpfs():
    """A folder on a file system whose times miss writes through mmap."""
    if not os.access("/dev/shm", os.W_OK):
        pytest.skip("There is no /dev/shm.")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


@pytest.fixture
def unprivileged():
    """Returns a function that gives up root's way past permissions for this test, and returns a folder."""
    folder, was_root = Path(tempfile.mkdtemp()), os.geteuid() == 0

    def begin():
        if was_root:
            os.chown(folder, NOBODY, NOBODY)
            os.setresuid(NOBODY, NOBODY, 0)
        return folder

    yield begin
    if was_root:
        os.setresuid(0, 0, 0)
    shutil.rmtree(folder)
