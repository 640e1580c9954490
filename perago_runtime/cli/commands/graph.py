"""`perago graph`."""

from __future__ import annotations

from perago_runtime.cli.arguments import AsJson, Target
from perago_runtime.cli.code import open_code
from perago_runtime.cli.output import print_json, say
from perago_runtime.workflows.definitions import diagram_of


async def graph(target: Target, as_json: AsJson = False) -> None:
    """Print a workflow as a Mermaid diagram.

    \b
    Example:
      perago graph workers/fulfil_order.py
    """
    async with open_code([target], only_one=True) as code:
        diagram = await code.ask(diagram_of)
    if as_json:
        print_json(diagram)
    else:
        say(diagram["mermaid"])
