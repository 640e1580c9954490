"""Where common libraries keep state for a whole process. None of them is imported here."""

from __future__ import annotations

import random
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

_DUCKDB_CATALOG = """
    SELECT list(entry ORDER BY entry) FROM (
        SELECT concat_ws(' ', table_oid, estimated_size, sql) AS entry FROM duckdb_tables()
        UNION ALL SELECT concat_ws(' ', view_oid, view_name) FROM duckdb_views() WHERE NOT internal
        UNION ALL SELECT schema_name FROM duckdb_schemas() WHERE NOT internal
        UNION ALL SELECT path FROM duckdb_databases() WHERE path IS NOT NULL
        UNION ALL SELECT database_name FROM duckdb_databases()
            WHERE NOT internal AND database_name != 'memory'
        UNION ALL SELECT concat_ws(' ', sequence_name, last_value) FROM duckdb_sequences()
        UNION ALL SELECT type_name FROM duckdb_types() WHERE NOT internal
        UNION ALL SELECT function_name FROM duckdb_functions() WHERE NOT internal
        UNION ALL SELECT concat_ws(' ', name, value) FROM duckdb_variables())"""
_UNDRAWN = 624
"""The position in a Mersenne Twister that has been seeded, and has given no number since."""


class Library(NamedTuple):
    module: str
    read: Callable[[Any], Any]
    is_data: bool
    """Such state is a task's leftover, and worth a warning. An option is only a reason for a new process."""


def _duckdb(module: Any, query: str) -> Any:
    return module.execute(query).fetchall()[0][0]  # A result that is not read to its end blocks the next.


def _options(owner: Any) -> dict[str, Any]:
    return {key: _options(value) if isinstance(value, dict) else value for key, value in owner.items()}


LIBRARIES = {
    "an open pyplot figure": Library(
        "matplotlib.pyplot",
        lambda plt: (
            [(n, len(m.canvas.figure.findobj())) for n, m in plt._pylab_helpers.Gcf.figs.items()] or None
        ),
        is_data=True,
    ),
    "a table or another object in DuckDB's default connection": Library(
        "duckdb", lambda duckdb: _duckdb(duckdb, _DUCKDB_CATALOG), is_data=True
    ),
    "an active MLflow run": Library(
        "mlflow.tracking.fluent", lambda fluent: fluent.active_run(), is_data=True
    ),
    "DuckDB's settings": Library(
        "duckdb",
        lambda duckdb: _duckdb(duckdb, "SELECT map(list(name), list(value)) FROM duckdb_settings()"),
        is_data=False,
    ),
    "matplotlib's rcParams": Library(
        "matplotlib",
        # The backend is chosen at the first figure.
        lambda mpl: {key: value for key, value in dict.items(mpl.rcParams) if not key.startswith("backend")},
        is_data=False,
    ),
    "pandas' options": Library(
        "pandas._config.config", lambda config: _options(config._global_config), is_data=False
    ),
    "scikit-learn's configuration": Library("sklearn", lambda sklearn: sklearn.get_config(), is_data=False),
}


class Seeds:
    """Gives each call the global random generators as a new process would have them.

    One that a module seeded starts from that seed again. One that nobody touched starts from fresh entropy,
    whatever an earlier call seeded it with. Of one that was drawn from at import, neither is known.
    """

    def __init__(self, *, is_touched: bool) -> None:
        state = random.getstate()
        self._resets: dict[str, Callable[[], object]] = {}
        if not is_touched:
            self._resets["random"] = random.seed
        elif state[1][-1] == _UNDRAWN:
            self._resets["random"] = lambda: random.setstate(state)

    def meet(self) -> None:
        if "numpy" not in self._resets and (numpy := sys.modules.get("numpy.random")):
            self._resets["numpy"] = lambda: None
            with suppress(Exception):  # It may have been given another kind of generator.
                state = numpy.get_state()
                if state[2] == _UNDRAWN:
                    self._resets["numpy"] = lambda: numpy.set_state(state)
                elif state[2] == _UNDRAWN - 1:  # As it is when it comes from entropy.
                    self._resets["numpy"] = numpy.seed

    def put_back(self) -> None:
        for reset in self._resets.values():
            with suppress(Exception):
                reset()
