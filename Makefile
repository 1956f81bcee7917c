# Each target makes its own virtual environment, with the kernel compiled.
# `make test PYTHON=python3.14` has an environment of its own, named for that interpreter.
PYTHON ?= python3
NAME := import sys; print("%d.%d" % sys.version_info[:2] + getattr(sys, "abiflags", ""))
VENV := .venv$(if $(filter-out python3,$(PYTHON)),-$(shell $(PYTHON) -c '$(NAME)'))
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(wildcard knapsack/_kernel/*.py knapsack/_kernel/*/*.py knapsack/_kernel/*.pxd)
INSTALLING := Installing, and compiling the search kernel. This is done once, and takes under a minute.

.PHONY: demo test test-long test-sanitized lint clean

demo: $(VENV)/has-nothing-extra
	$(BIN)/knapsack demo

test: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(TESTS)

test-long: $(VENV)/has-test
	$(BIN)/pytest -n auto --hypothesis-profile long --timeout 0

# The kernel's tests, on a copy that stops at any undefined behaviour.
test-sanitized: $(VENV)/has-test
	rm -rf build/lib.* build/temp.*
	CFLAGS="-fsanitize=undefined -fno-sanitize-recover=all -fno-wrapv" LDFLAGS=-fsanitize=undefined \
		$(BIN)/pip install --quiet --no-deps --upgrade --target build/sanitized .
	PYTHONPATH=build/sanitized $(BIN)/pytest tests/knapsack/kernel
	rm -rf build/sanitized build/lib.* build/temp.*

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

clean:
	rm -rf .venv .venv-* build dist *.egg-info $(foreach kind,so pyd,knapsack/_kernel/*.$(kind) knapsack/_kernel/*/*.$(kind))

$(BIN)/python:
	@echo "Making a virtual environment in $(VENV)."
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-nothing-extra: $(SOURCES) | $(BIN)/python
	@echo "$(INSTALLING)"
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	$(BIN)/python -m compileall -q csplink knapsack
	touch $@

$(VENV)/has-%: $(SOURCES) | $(BIN)/python
	@echo "$(INSTALLING)"
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	$(BIN)/python -m compileall -q csplink knapsack
	touch $@ $(VENV)/has-nothing-extra $(if $(filter dev,$*),$(VENV)/has-test)
