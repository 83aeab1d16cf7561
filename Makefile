# Each target installs what it needs into $(VENV). PYTHON=... names the interpreter to start from.
VENV ?= .venv
MPIRUN ?= mpirun
PYTEST_ARGS ?=

BIN := $(abspath $(VENV))/bin
PYTEST := "$(BIN)/python" -m pytest -q $(PYTEST_ARGS)

export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
export OMP_NUM_THREADS ?= 1
# Without this, MPICH spins while it waits, which starves a third rank on two cores.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE ?= 1
# Open MPI 4 and 5 refuse three ranks on two cores unless told otherwise.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

.PHONY: help install demo test test-quick test-serial test-mpi lint docs clean
.NOTPARALLEL:

help:
	@echo "make demo     solve a generated composite, and leave a picture in out/"
	@echo "make test     run the tests on 1 rank, and again on 2 or 3"
	@echo "make test-quick  run the quick ones, on 1 rank, in about two minutes"
	@echo "make lint     run ruff and mypy"
	@echo "make docs     render the manual, as build/manual/index.html"
	@echo "make install  only install, into $(VENV)"
	@echo "make clean    remove .venv, caches and build products"

install: $(VENV)/.installed

demo: $(VENV)/.installed
	"$(BIN)/python" demos/demo_composite.py

test: test-serial test-mpi

test-quick: $(VENV)/.installed-dev
	PATH="$(BIN):$$PATH" $(PYTEST) -m "not slow"

test-serial: $(VENV)/.installed-dev
	PATH="$(BIN):$$PATH" $(PYTEST)

test-mpi: $(VENV)/.installed-dev
	PATH="$(BIN):$$PATH" $(MPIRUN) -n 2 $(PYTEST) -m "not three_ranks"
	PATH="$(BIN):$$PATH" $(MPIRUN) -n 3 $(PYTEST) -m three_ranks

lint: $(VENV)/.installed-dev
	"$(BIN)/python" -m ruff check .
	"$(BIN)/python" -m ruff format --check .
	"$(BIN)/python" -m mypy

docs: $(VENV)/.installed-dev
	"$(BIN)/python" -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs . build/manual

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(VENV)/.installed: pyproject.toml
	bash .ci/create-venv "$(VENV)"
	"$(BIN)/python" -m pip install --quiet --editable ".$$(cat "$(VENV)/fenics-extra")"
	touch "$@"

$(VENV)/.installed-dev: $(VENV)/.installed
	"$(BIN)/python" -m pip install --quiet --editable ".[dev]"
	touch "$@"
