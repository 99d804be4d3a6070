PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper bench

demo: .venv/with-plot
	$(BIN)/python examples/commuters.py build/commuters.csv
	$(BIN)/adhmm fit build/commuters.csv --step 30min --out build/demo

test: .venv/with-dev
	$(BIN)/pytest -n 2

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/with-plot
	$(BIN)/python examples/paper.py docs/figures

bench: .venv/with-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.cohort

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra, so that the demo does not wait for the development tools.
.venv/with-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
