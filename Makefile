PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

CLIENTS := $(VENV)/clients
LOWEST := $(VENV)/lowest
ZOO := $(VENV)/zoo

.PHONY: demo test test-full test-lowest check bench tables

# PPO with and without the shield; the report is runs/demo/report.html
demo: $(VENV)/.with-sb3
	$(BIN)/safe-io-gym compare --collect careful --jobs -1 --out runs/demo

test: $(VENV)/.with-dev
	$(BIN)/pytest --numprocesses auto --quiet

# The longest runs at their full size, which would take CI past its 15 minutes
# The simulators of docs/batches.md hold Gymnasium back, so they get an environment of their own.
test-full: $(VENV)/.with-dev
	$(BIN)/pytest --numprocesses auto --quiet --full
	$(PYTHON) -m venv $(CLIENTS)
	$(CLIENTS)/bin/pip install --quiet --constraint constraints.txt --editable ".[nonlinear,jax]" brax gymnax "mujoco<4" "mujoco-mjx<4" pytest skrl
	$(CLIENTS)/bin/pytest --quiet tests/project/test_docs.py -k batches.md

# With the lowest version of each dependency that pyproject.toml allows
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[sb3,files,jax]"
	$(LOWEST)/bin/pip install --quiet pytest
	$(LOWEST)/bin/pytest --quiet -m "not slow" -k "not minaris" $(addprefix tests/,agents data devices formats limits trials)

# mypy only sees envs/, agents/ and experiments/ as subpackages in an installed tree
check: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(PIP) --no-deps --target build/typed .
	cd build/typed && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml --cache-dir $(CURDIR)/.mypy_cache -p safe_io_gym
	rm -rf build

bench: $(VENV)/.with-sb3 $(VENV)/.with-bench
	$(BIN)/safe-io-gym bench --out runs/bench

# Measures the manual's tables, or those that TABLES names. Some need ../shared/zoo.
tables: $(ZOO)/.ready
	$(ZOO)/bin/python docs/write_tables.py $(TABLES)

$(ZOO)/.ready: pyproject.toml setup.py constraints.txt $(wildcard safe_io_gym/_runtime/kernel/*.c)
	$(PYTHON) -m venv $(ZOO)
	$(ZOO)/bin/pip install --quiet --constraint constraints.txt --editable ".[sb3,bench]" "gymnasium[mujoco]"
	PYTHON=$(ZOO)/bin/python bash ../shared/zoo/install
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml setup.py constraints.txt $(wildcard safe_io_gym/_runtime/kernel/*.c) | $(BIN)/python
	$(PIP) --editable ".[$*]"
	touch $@
