"""Runs an author's module through the real command, with no server, as steps that share one worker."""

import json
import textwrap
from pathlib import Path

PRELUDE = """\
import asyncio, atexit, logging, os, signal, subprocess, sys, threading, time
from pathlib import Path
from perago_runtime import *
"""


def write(source, name="job.py"):
    Path(name).write_text(PRELUDE + textwrap.dedent(source))


def write_steps(source, *steps):
    """A workflow of these functions. One that is named twice runs twice."""
    lines = [f"flow.step({step}, name='{number}', optional=True)" for number, step in enumerate(steps)]
    write("\n".join([textwrap.dedent(source), "flow = Workflow('flow')", *lines]))


def run_steps(perago, source, *steps, options=(), **how):
    """Returns the finished command, and each step's result or reason."""
    write_steps(source, *steps)
    done = perago("run", "job.py", "--json", *options, **how)
    found = [done.json["steps"][str(number)] for number in range(len(steps))]
    return done, [step["result"] if step["state"] == "committed" else step["reason"] for step in found]


def events(stderr, name=None):
    """Every line of a worker's log must be JSON."""
    found = [json.loads(line) for line in stderr.split("\n")[:-1]]
    return [event for event in found if name in (None, event["event"])]
