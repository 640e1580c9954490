"""The benchmark: this runtime and the `perago` package, on the same real servers in one run.

`make bench` runs it, and `make bench ARGS=--help` lists the options. A suite is a function that takes
the `Rig` and returns a `Table`; `__main__.SUITES` lists them. `tasks/` holds what the workers run.
"""
