# Each target makes its own environment. Set PYTHON if `python3` is older than 3.11.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint benchmark

demo: $(VENV)/.hyipa
	$(BIN)/hyipa estimate dsl/fluid_queue.py --horizon 1000 --seed 1

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.extra-benchmark
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/jobs.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/monitoring.py
	$(BIN)/python benchmarks/tolerances.py
	$(BIN)/python benchmarks/stiff.py
	$(BIN)/python benchmarks/derivation.py
	$(BIN)/python benchmarks/startup.py
	$(BIN)/python benchmarks/resources.py
	$(BIN)/python benchmarks/markov.py
	$(BIN)/python benchmarks/selection.py
	$(BIN)/python benchmarks/gradients.py coverage cost free
	$(BIN)/python benchmarks/many_parameters.py
	$(BIN)/python benchmarks/with_ciw.py

$(VENV)/.hyipa: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable .
	touch $@

# The newest release of a package may have no wheel, and heyoka's source needs a C++ library to build.
$(VENV)/.extra-%: $(VENV)/.hyipa
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --prefer-binary --editable ".[$*]"
	touch $@
