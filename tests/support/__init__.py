"""Small tools for tests: waiting, the command line as a subprocess, and a proxy that injects faults."""

from pathlib import Path

from tests.support.waiting import async_eventually, eventually

CHECKOUT = Path(__file__).resolve().parents[2]

__all__ = ["CHECKOUT", "async_eventually", "eventually"]
