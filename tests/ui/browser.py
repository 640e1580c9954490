"""Headless Chromium, kept from reaching anything but the page."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.servers.launch import OUTER_ENV
from tests.support import eventually

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def find_chromium():
    names = [OUTER_ENV.get("PERAGO_TEST_CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    return next(filter(None, (shutil.which(name, path=OUTER_ENV.get("PATH")) for name in names)), None)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)


def address_of(server):
    """Of a `perago ui` that was spawned."""
    return eventually(lambda: server.stdout.strip(), 60).removesuffix("/")
