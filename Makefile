PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-versions lint benchmark docs gallery

demo: $(VENV)/.installed
	mkdir -p results
	$(BIN)/jaxepi run sweeps/asymptomatic-regimes.toml -o results/demo.nc --plot results/demo.png --overwrite

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow"

# With the slow tests too, and every kernel optimised. Run it before a release, and after a change to the numerics.
test-all: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --optimised

# The lowest versions that pyproject.toml allows on this Python, and the newest on the newest Python.
test-versions: $(VENV)/.installed
	$(BIN)/python tests/versions/lowest.py > $(VENV)/lowest.txt
	$(call test-in,lowest,$(PYTHON),--constraint $(VENV)/lowest.txt)
	$(call test-in,newest,$(NEWEST_PYTHON),--upgrade --upgrade-strategy eager)

define test-in
	$(2) -m venv $(VENV)/$(1)
	$(VENV)/$(1)/bin/python -m pip install --quiet $(3) --editable . pytest
	$(VENV)/$(1)/bin/pytest tests/versions/short.py
endef

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual's tables and pictures, and the notebooks' outputs.
docs: gallery
	$(BIN)/python docs/build.py tables notebooks

gallery: $(VENV)/.installed-test
	$(BIN)/python docs/build.py gallery

benchmark: $(VENV)/.installed-benchmark
	for name in stability own_models simulate saddle tune planners fit bifurcations scaling gpu_ceilings first_answer statuses; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
