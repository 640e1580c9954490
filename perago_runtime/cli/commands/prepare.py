"""`perago prepare`."""

from __future__ import annotations

from perago_runtime.cli.arguments import AsJson, Embedded, LocationArgument
from perago_runtime.cli.frame import open_backends
from perago_runtime.cli.output import print_json, say, warn
from perago_runtime.diagnosis.lakefs import look_before_preparing
from perago_runtime.ports.names import Location, short
from perago_runtime.telemetry.logs import CommandObserver
from perago_runtime.upkeep import prepare as preparing


async def prepare(location: LocationArgument, as_json: AsJson = False, embedded: Embedded = False) -> None:
    """Give a branch the hard fence, and protect it.

    Afterwards the branch takes only merges. It is safe to run this again. It names each of the
    repository's own actions that publications would bypass, or that would run on private branches.

    \b
    Example:
      perago prepare sales/main
    """
    where = Location.parse(location)
    async with open_backends(embedded=embedded) as backends:
        is_embedded = backends.is_embedded(where.repository)
        if is_embedded:
            await backends.embedded_store.create(where)
        else:
            for warning in await look_before_preparing(backends, where):
                warn(warning)
        done = await preparing.prepare(backends.repository(where.repository), where, CommandObserver())
    if as_json:
        print_json(done)
    elif is_embedded:
        say(f"{where} is ready in the embedded store, whose fence is always hard.")
    else:
        say(f"{where} is ready at {short(done.head)}.")
        say(f"  hook:       {'installed' if done.hook_installed else 'in place'}; it refused a stale merge")
        say(f"  protection: {'added' if done.protection_added else 'in place'}; only merges get in")
