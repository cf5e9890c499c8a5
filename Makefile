PYTHON ?= python3
# The newest for which every dependency has a wheel.
NEWEST ?= 3.14
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all test-newest test-lowest test-versions test-gpu lint benchmark docs gallery

demo: $(VENV)/.installed
	mkdir -p results
	$(BIN)/jaxepi run sweeps/asymptomatic-regimes.toml -o results/demo.nc --plot results/demo.png --overwrite

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow"

# With the slow tests too, and every kernel optimised. Run it before a release, and after a change to the numerics.
test-all: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --optimised

# Every verb, every way of changing a model and the reading of data, as pip installs them today on the newest Python.
test-newest: $(VENV)/newest/bin/python
	$< -m pip install --quiet --upgrade --upgrade-strategy eager --editable . pytest pytest-xdist
	$< -m pytest -n auto --maxprocesses 4 tests/versions/short.py tests/modelling/test_staleness.py \
		tests/modelling/test_snapshot.py tests/modelling/test_labels.py tests/inputs/test_times.py \
		tests/inputs/test_observations.py

# Every verb at the lowest versions that pyproject.toml allows.
test-lowest: $(BIN)/python
	$(BIN)/python tests/versions/lowest.py > $(VENV)/lowest.txt
	$(PYTHON) -m venv $(VENV)/lowest
	$(VENV)/lowest/bin/python -m pip install --quiet --constraint $(VENV)/lowest.txt --editable . pytest
	$(VENV)/lowest/bin/pytest tests/versions/short.py

test-versions: test-lowest test-newest

# The kernels of every verb, compiled for an A100. It needs no GPU, but 6 GB of CUDA's libraries.
test-gpu: $(VENV)/cuda/.installed
	PYTHONPATH=benchmarks $(VENV)/cuda/bin/pytest --noconftest -n auto --maxprocesses 4 tests/gpu/compile_for_a100.py

$(VENV)/cuda/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/cuda
	$(VENV)/cuda/bin/python -m pip install --quiet --editable ".[cuda12]" pytest pytest-xdist
	touch $@

# From conda-forge, where the machine lacks it.
$(VENV)/newest/bin/python: | $(BIN)/python
	python$(NEWEST) -m venv $(VENV)/newest 2> /dev/null || { \
		micromamba create --quiet --yes --prefix $(abspath $(VENV))/python --channel conda-forge python=$(NEWEST) && \
		$(VENV)/python/bin/python -m venv $(VENV)/newest; }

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
	for name in stability own_models second_call against_release simulate saddle tune planners fit tables bifurcations scaling gpu_ceilings first_answer statuses; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --prefer-binary --editable ".[$*]"
	touch $@
