"""Keep both servers running until interrupted, and print the settings that make the tests use them."""

import signal
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.servers import Conductor, LakeFS, Unavailable
from tests.servers.launch import Program


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        for kind in (LakeFS, Conductor):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=f"perago-{kind.name.lower()}-"))
            try:
                server = kind.create(Path(folder))
            except Unavailable as error:
                print(f"No {kind.name}: {error}", file=sys.stderr)
                continue
            stack.callback(server.close)
            server.start()
            if isinstance(server.launcher, Program):
                print(f"# {kind.name} {server.version()}: pid {server.launcher.pid}, log in {folder}")
            print(f"export PERAGO_TEST_{kind.name.upper()}_URL={server.url}", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
