PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python compiles the few modules that are used, which is quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test suite bounds lint fuzz site benchmark maximal accuracy ordinary families messy hard_fits family_speed dependence after_selection averaged_predictions paper published r_calls installs

demo: $(VENV)/.has-run
	$(BIN)/python benchmarks/demo.py

test: bounds suite

suite: $(VENV)/.has-test
	$(BIN)/python -m tests.compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

# The kernels' tests under numba's public compiler, which checks every index.
bounds: $(VENV)/.has-test
	NUMBA_BOUNDSCHECK=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q tests/core \
		--ignore tests/core/test_environment.py tests/core/test_environment.py::test_bounds_are_checked

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m tests.docstrings

fuzz: $(VENV)/.has-test
	$(BIN)/python tests/fuzz.py $(ARGS)

site: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.speed $(ARGS)

maximal: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.against_commit --commit bd5487d $(addprefix select_,fhch2010 VerbAgg star egsingle guImmun guPrenat nested_logistic)

accuracy ordinary families messy hard_fits family_speed dependence after_selection averaged_predictions paper published r_calls installs: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.$@ $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-run: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

.PRECIOUS: $(VENV)/.has-%
