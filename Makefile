PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test test-full check bench

# PPO with and without the shield; the report is runs/demo/report.html
demo: $(VENV)/.with-sb3
	$(BIN)/safe-io-gym compare --collect careful --jobs -1 --out runs/demo

test: $(VENV)/.with-dev
	$(BIN)/pytest --numprocesses auto --quiet

# The longest runs at their full size, which would take CI past its 15 minutes
test-full: $(VENV)/.with-dev
	$(BIN)/pytest --numprocesses auto --quiet --full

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

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml setup.py constraints.txt $(wildcard safe_io_gym/_runtime/kernel/*.c) | $(BIN)/python
	$(PIP) --editable ".[$*]"
	touch $@
