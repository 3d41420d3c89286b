# Every target first sets up a virtual environment in $(VENV), if there is none.
PYTHON ?= python3
VENV ?= .venv
# Name a build here, such as TORCH="torch --index-url URL", to choose other than pip's default.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: install sweep test lint docs benchmark

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

sweep: install
	$(BIN)/python scripts/sweep.py $(ARGS)

test: install
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build $(ARGS)

benchmark: install
	$(BIN)/python scripts/benchmark.py $(ARGS)
