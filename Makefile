# Each target installs what it needs into .venv, at the versions in requirements.lock.
PYTHON ?= python3
BIN := .venv/bin
CHAPTERS ?= $(sort $(wildcard book/*.ipynb))

# Chapters run in this environment, whatever kernels and IPython settings the user has.
export PATH := $(CURDIR)/$(BIN):$(PATH)
export JUPYTER_PATH := $(CURDIR)/.venv/share/jupyter
export IPYTHONDIR := $(CURDIR)/.venv/ipython
unexport MPLBACKEND

# The matrices are small: threads slow them down and change the last digits.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1
export VECLIB_MAXIMUM_THREADS := 1

.PHONY: help book test test-site lint lab outputs bench lock clean
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-10s %s\n", $$1, $$2}' Makefile

book: .venv/.has-book ## Run every chapter and build _build/html
	rm -rf _build
	$(BIN)/jupyter-book build --warningiserror --keep-going .

test: .venv/.has-test ## Run the tests, and compare every chapter with its stored outputs
	$(BIN)/python -m pytest
	$(BIN)/python -m pytest --nbval --nbval-current-env $(CHAPTERS)

test-site: .venv/.has-dev ## Open the pages that make book built in Chromium, with no network
	$(BIN)/python -m pytest -m browser tests/book/test_site.py

lint: .venv/.has-dev ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: .venv/.has-lab ## Open the chapters in JupyterLab
	$(BIN)/jupyter-lab --ServerApp.root_dir=book --LabApp.default_url=/lab/tree/welcome.ipynb

outputs: .venv/.has-lab ## Store fresh outputs in the chapters (CHAPTERS=book/risk.ipynb for one)
	$(BIN)/jupyter-nbconvert --execute --inplace --coalesce-streams \
		--ExecutePreprocessor.record_timing=False $(CHAPTERS)

bench: .venv/.has-test ## Measure the solver's speed (HYDRO=folder adds the hydro-thermal system)
	$(BIN)/python -m benchmarks $(if $(HYDRO),--hydro "$(HYDRO)")

lock: ## Bring requirements.lock up to date with pyproject.toml (needs uv)
	uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" --output-file requirements.lock

clean: ## Remove the built book
	rm -rf _build

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one: make PYTHON=python3.12 $(MAKECMDGOALS)"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable ".[$*]"
	@touch $@
