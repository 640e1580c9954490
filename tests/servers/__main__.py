"""Keep servers running until interrupted, and print the settings that make the tests use them."""

import argparse
import signal
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from tests.servers import Conductor, LakeFS, Unavailable
from tests.servers.conductor import OLD, SQLITE, UNINDEXED, USUAL
from tests.servers.launch import Program

VARIANTS = {"conductor": USUAL, "sqlite": SQLITE, "unindexed": UNINDEXED, "old": OLD}
SERVERS = {"lakefs": ("LAKEFS_URL", LakeFS.create)}
SERVERS |= {name: (each.setting, partial(Conductor.create, variant=each)) for name, each in VARIANTS.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.servers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SERVERS)}; by default the first two")
    names = parser.parse_args().names or ["lakefs", "conductor"]
    if unknown := set(names) - set(SERVERS):
        parser.error(f"there is no server {unknown.pop()!r}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        for name in names:
            setting, create = SERVERS[name]
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=f"perago-{name}-"))
            try:
                server = create(Path(folder))
            except Unavailable as error:
                print(f"No {name}: {error}", file=sys.stderr)
                continue
            stack.callback(server.close)
            server.start()
            if isinstance(server.launcher, Program):
                print(f"# {server.label} {server.version()}: pid {server.launcher.pid}, log in {folder}")
            print(f"export PERAGO_TEST_{setting}={server.url}", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
