"""Conductor fills a definition's objects into hash maps, which forget their order."""

import uuid
from pathlib import Path

MODULE = """\
from perago_runtime import *

@task(name="{name}.show")
def show(params: dict) -> dict:
    return dict(text=repr(params))

LITERAL = {literal!r}
child = Workflow("{name}.child", params=dict)
child.step(show, params=child.params)
flow = Workflow("{name}")
flow.step(show, params=LITERAL)
flow.step(child, params=LITERAL)
flow.step(show, name="later", params=LITERAL, follow_up=True)
"""


def test_a_literals_keys_arrive_in_the_order_in_which_they_were_written(conductor, perago):
    inner = dict.fromkeys(["zebra", "mango", "10", "9", "apple"], 1)
    literal, name = {"z": inner, "rows": [inner], "a": 0}, f"ordered_{uuid.uuid4().hex[:12]}"
    Path(f"{name}.py").write_text(MODULE.format(name=name, literal=literal))
    assert perago("register", name, env=conductor.env).returncode == 0
    perago.spawn("start", name, env=conductor.env)

    done = perago("submit", name, "--wait", "--json", env=conductor.env, timeout=240)

    seen = {step: done.json["steps"][step]["result"]["text"] for step in ("show", "child.show", "later")}
    assert seen == dict.fromkeys(seen, repr(literal))
