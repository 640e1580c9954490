# Needs Python 3.11 or later, with pip. Choose one with `make PYTHON=/path/to/python ...`.

VENV      := .venv
DEMO_VENV := .venv-demo
LIBS_VENV := .venv-libraries
LOCK_VENV := .venv-lock

IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON    ?= $(shell for p in python3 python3.13 python3.12 python3.11 python3.14 python; do \
                 $$p $(IS_RECENT) 2>/dev/null && echo $$p && break; done)

# The lock files are complete, so pip has nothing to resolve; Python compiles what it imports.
unexport PYTHONDONTWRITEBYTECODE  # Or else it would compile them again in every process.
INSTALL := install --quiet --disable-pip-version-check --no-deps --no-compile
PYTEST  := $(VENV)/bin/python -m pytest --numprocesses=logical --maxprocesses=8 --dist=loadgroup
COMPILE := $(LOCK_VENV)/bin/uv pip compile pyproject.toml --quiet --no-header --no-annotate --python-version 3.11

# $(call environment,FOLDER,LOCK FILE[,MORE TO INSTALL]).
# Borrowing the outer pip, and running several at once, each save seconds.
define environment
@python="$(PYTHON)"; set -e; \
if [ -z "$$python" ] || ! "$$python" $(IS_RECENT) 2>/dev/null; then \
    echo "Python 3.11 or later was not found. Install it, or name it: make PYTHON=/path/to/python" >&2; exit 2; \
fi; \
echo "Installing $(2) into $(1) (first run only)" >&2; \
if "$$python" -m pip --help 2>/dev/null | grep -q -e '--python '; then \
    "$$python" -m venv --clear --without-pip $(1); \
    set -- "$$python" -m pip --python $(1)/bin/python; \
else \
    "$$python" -m venv --clear $(1); \
    set -- $(1)/bin/python -m pip; \
fi; \
xargs -n 16 -P 4 "$$@" $(INSTALL) < $(2) $(if $(3),; "$$@" $(INSTALL) $(3))
endef

.PHONY: help demo ui screenshot test test-all test-rest bench lint format docs lock clean

help: ## List these targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1|\2/p' Makefile | awk -F'|' '{printf "%-15s %s\n", $$1, $$2}'

demo: $(DEMO_VENV)/.ready ## Run the main job, with no servers
	@PYTHONPATH="$(CURDIR)" $(DEMO_VENV)/bin/python examples/demo.py

ui: $(DEMO_VENV)/.ready ## Serve a page of what the demo did
	@PYTHONPATH="$(CURDIR)" PERAGO_HOME=.perago-demo $(DEMO_VENV)/bin/python -m perago_runtime ui --embedded $(ARGS)

test: $(VENV)/.ready ## Run the quick tests, with no servers; ARGS="-k fence" goes to pytest
	$(PYTEST) --quick $(ARGS)

test-all: $(VENV)/.ready $(LIBS_VENV)/.ready ## Run every test: servers, containers and real libraries too
	$(PYTEST) $(ARGS)

test-rest: $(VENV)/.ready $(LIBS_VENV)/.ready ## Run what the last `make test` left out
	$(PYTEST) --rest $(ARGS)

bench: $(VENV)/.ready ## Measure beside the perago package and Snakemake; ARGS=--help lists the options
	@$(VENV)/bin/python -m tests.benchmarks $(ARGS)

lint: $(VENV)/.ready ## Check style, types and layers
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

format: $(VENV)/.ready ## Fix what ruff can
	$(VENV)/bin/ruff check --fix-only .
	$(VENV)/bin/ruff format .

docs: $(VENV)/.ready ## Build the manual into site/
	$(VENV)/bin/mkdocs build

screenshot: $(VENV)/.ready ## Make the README's picture from the demo's data; needs Chromium
	$(VENV)/bin/python -m tests.ui.screenshot docs/page.png

lock: ## Bring requirements/ in line with pyproject.toml; ARGS=--upgrade takes newer versions
	$(PYTHON) -m venv $(LOCK_VENV)
	$(LOCK_VENV)/bin/python -m pip $(INSTALL) uv
	$(COMPILE) $(ARGS) --extra dev -c requirements/constraints.txt -o requirements/dev.txt
	$(COMPILE) -c requirements/dev.txt -o requirements/runtime.txt
	$(COMPILE) $(ARGS) --extra libraries -c requirements/constraints.txt -o requirements/libraries.txt

clean: ## Remove the environments and build output
	rm -rf $(VENV) $(DEMO_VENV) $(LIBS_VENV) $(LOCK_VENV) .venv-peer .venv-snakemake .perago-demo build dist site .hypothesis .*_cache

$(DEMO_VENV)/.ready: requirements/runtime.txt
	$(call environment,$(DEMO_VENV),$<)
	@touch $@

$(LIBS_VENV)/.ready: requirements/libraries.txt
	$(call environment,$(LIBS_VENV),$<)
	@touch $@

$(VENV)/.ready: requirements/dev.txt pyproject.toml
	$(call environment,$(VENV),$<,pip --editable .)
	@touch $@
