"""The Orchestrator port on a Conductor server."""

import importlib
import os

# On macOS, importing the SDK sets no_proxy=*, which would switch off the operator's proxy for everybody.
_no_proxy = os.environ.get("no_proxy")
importlib.import_module("conductor.client")
os.environ.pop("no_proxy", None)
os.environ.update({} if _no_proxy is None else {"no_proxy": _no_proxy})
