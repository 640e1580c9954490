"""`perago ui`."""

from __future__ import annotations

import asyncio
import ipaddress
import signal
from typing import Annotated

import typer

from perago_runtime.cli.arguments import Embedded
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import note, warn
from perago_runtime.ports.names import Location
from perago_runtime.worker.health import host_and_port

LISTEN = "127.0.0.1:8470"


async def ui(
    locations: Annotated[
        list[str] | None,
        typer.Argument(metavar="[LOCATION]...", help="Branches to list. Each run links to its own as well."),
    ] = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to serve it.")] = LISTEN,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Another name to answer to. May be repeated.")
    ] = None,
    embedded: Embedded = False,
) -> None:
    """Serve a read-only page of runs, history and lineage.

    \b
    Example:
      perago ui sales/main
    """
    from perago_runtime.ui.server import Site

    host, port = host_and_port(listen, f"Write it as {LISTEN}.")
    places, stop = list(dict.fromkeys(map(Location.parse, locations or ()))), asyncio.Event()
    async with open_backends(embedded=embedded) as backends:
        places = places or [Location("local", "main")] * (backends.lakefs_url is None)
        site = Site(backends, places, [host, *(allow_host or ())])
        async with site.listening(host or "127.0.0.1", port) as bound:
            if not all(ipaddress.ip_address(each).is_loopback for each, _ in bound):
                warn(
                    "The page has no sign-in. Whoever can reach this address can read every run, and every "
                    "file that your keys can. Put a proxy with a sign-in in front of it."
                )
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
            address, port = bound[0]
            print(f"http://{f'[{address}]' if ':' in address else address}:{port}/", flush=True)
            note("Open that address. Ctrl-C stops the page.")
            await stop.wait()
