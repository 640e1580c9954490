"""`perago graph`."""

from __future__ import annotations

from perago_runtime.authoring.workflow import Workflow
from perago_runtime.cli.arguments import AsJson, Target
from perago_runtime.cli.frame import load_task_or_workflow
from perago_runtime.cli.output import print_json, say
from perago_runtime.errors import UsageError
from perago_runtime.workflows.compiler.assembly import compile_workflow
from perago_runtime.workflows.diagram import mermaid


def graph(target: Target, as_json: AsJson = False) -> None:
    """Print a workflow as a Mermaid diagram.

    \b
    Example:
      perago graph workers/fulfil_order.py
    """
    flow = load_task_or_workflow(target)
    if not isinstance(flow, Workflow):
        raise UsageError(f"{flow.name} is a task, so there is nothing to draw. Name a workflow.")
    compile_workflow(flow)  # What cannot run is not drawn.
    if as_json:
        print_json({"name": flow.name, "mermaid": mermaid(flow)})
    else:
        say(mermaid(flow))
