PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick lint docs paper figures bench

demo: .venv/with-plot
	$(BIN)/python examples/commuters.py build/commuters.csv
	$(BIN)/adhmm fit build/commuters.csv --step 30min --out build/demo

test: .venv/with-dev
	$(BIN)/pytest -n 2

quick: .venv/with-dev
	$(BIN)/pytest -n 2 -m "not slow"

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Always from scratch, since Sphinx warns only of the pages that it reads again.
# The tutorials are run in examples/, and leave their files in examples/build.
docs: .venv/with-docs
	rm -rf build/site build/doctrees build/plot_directive docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site
	rm -rf examples/build
	@echo "The site is in build/site/index.html"

paper: .venv/with-plot
	$(BIN)/python examples/paper.py docs/figures

figures: .venv/with-dev
	$(BIN)/python -m benchmarks.figures
	MPLBACKEND=agg $(BIN)/python docs/figures/reports.py
	$(BIN)/python examples/plot_0_one_week.py docs/figures/one-week.png

bench: .venv/with-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.cohort

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra, so that the demo does not wait for the development tools.
.venv/with-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
