# Every target first sets up its virtual environment, if there is none.
PYTHON ?= python3
VENV ?= .venv
# TORCH="torch --index-url URL" chooses another build of torch. The environment remembers it.
CHOSEN_TORCH := $(shell cat $(VENV)/.installed 2> /dev/null)
TORCH ?= $(CHOSEN_TORCH)
export TORCH
# The version that this torch's CUDA build pins. Another CUDA build replaces it with its own.
TRITON ?= triton==3.7.1
BIN := $(VENV)/bin
# Further environments, with the ends of the ranges in pyproject.toml.
LOWEST ?= .venv-lowest
NEWEST ?= .venv-newest
PYTEST := pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install sweep test test-slow test-lowest test-newest test-versions verify-gpu lint docs benchmark

install: $(VENV)/.installed

ifneq ($(TORCH),$(CHOSEN_TORCH))
.PHONY: $(VENV)/.installed
# Or pip would keep any build that is there.
REPLACE := --force-reinstall
endif

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile "$(TRITON); sys_platform == 'linux'"
	$(BIN)/pip install --quiet --no-compile $(REPLACE) $(or $(TORCH),torch==2.13.0)
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	@# pip would do this on one core. Some packages ship files that are not meant to compile.
	$(BIN)/python -W ignore -m compileall -qq -j0 -x '/site-packages/.*/tests/' $(VENV) || true
	printf %s "$$TORCH" > $@

sweep: install
	$(BIN)/python scripts/sweep.py $(ARGS)

test: install
	$(BIN)/$(PYTEST) -m "not slow and not survey" $(ARGS)

test-slow: install
	$(BIN)/$(PYTEST) -m "slow and not survey" $(ARGS)

# Only what users install is held down, and not the tools that test it. Bytecode is compiled as by
# pip, since a warning about a dependency's syntax would otherwise fail the test that imports it.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --python $(LOWEST) --quiet --resolution lowest-direct \
		--extra launchers --extra files --extra benchmark pyproject.toml > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --quiet --constraint $(LOWEST)/lowest.txt \
		--compile-bytecode --editable ".[dev]"
	$(LOWEST)/bin/$(PYTEST) $(ARGS)

test-newest:
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"
	$(NEWEST)/bin/$(PYTEST) $(ARGS)

test-versions: test-lowest test-newest

verify-gpu: install
	@$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no CUDA device')"
	$(BIN)/$(PYTEST) -m cuda
	$(BIN)/python scripts/benchmark.py cases=gpu device=cuda $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build $(ARGS)

benchmark: install
	$(BIN)/python scripts/benchmark.py $(ARGS)
