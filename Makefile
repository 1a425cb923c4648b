# `make` runs the pipeline. Pass options to Snakemake as in: make ARGS="--configfile my.yaml"
PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
NO_VENV := Python could not make an environment. On Debian or Ubuntu, install python3-venv.
NO_INSTALL := The install failed. Unless the network is at fault, a package has no wheel for this \
	Python: 3.14 needs a C compiler, and later ones are not served. Delete .venv, and try \
	make PYTHON=python3.13, or 3.12 or 3.11.

.PHONY: results report test test-slow test-install test-cluster lint docs benchmark schema

results: .venv/has-base
	$(BIN)/snakemake $(ARGS)

report: results
	$(BIN)/snakemake --report report.html $(ARGS)

test: .venv/has-test
	$(BIN)/python -m compileall -q src # once, and not in each of some hundred jobs
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

test-slow: .venv/has-test
	$(BIN)/pytest -m slow --numprocesses 2 --dist loadgroup

test-install: .venv/has-test
	$(BIN)/pytest -m install -rs # says what was skipped, and why

test-cluster: .venv/has-test .venv/has-cluster
	$(BIN)/pytest -m cluster

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow

docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky docs site

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

schema: .venv/has-base
	$(BIN)/python -c "from blochtrack.sweep.config.top_level import json_schema; print(json_schema(), end='')" \
		> workflow/schemas/config.schema.json
	$(BIN)/python docs/declared.py

.venv/has-base: pyproject.toml constraints.txt
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Set PYTHON to Python 3.11, 3.12 or 3.13.')"
	$(PYTHON) -m venv .venv || { echo "$(NO_VENV)" >&2; exit 1; }
	$(BIN)/python $(INSTALL) --editable . || { echo "$(NO_INSTALL)" >&2; exit 1; }
	touch $@

.venv/has-%: .venv/has-base
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@
