PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow floors check bench clean

run: $(VENV)/.cases
	$(BIN)/coblock scopf case57_ieee --method admm --agents 2

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal

# Real Spark (which needs Java), two Ray nodes, and a large run over a slow link.
test-slow: $(VENV)/.test $(VENV)/.spark
	$(BIN)/pytest -q -m slow

check: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	$(BIN)/python -m compileall -q coblock protocols agents coordinator apps
	touch $@
