PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: demo test quick lowest lint docs paper figures bench

demo: .venv/with-plot
	$(BIN)/python examples/commuters.py build/commuters.csv
	$(BIN)/adhmm fit build/commuters.csv --step 30min --out build/demo

test: .venv/with-dev
	$(BIN)/pytest -n 2

quick: .venv/with-dev
	$(BIN)/pytest -n 2 -m "not slow"

# Two versions of numba would overwrite each other's kernels in a shared cache.
lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/kernels $(LOWEST)/bin/pytest -n 2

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

# Always from scratch, since an installed version that is allowed would be kept.
# PYTHON should be the oldest that setup.cfg allows: old libraries have no wheels for a newer one.
$(LOWEST)/installed: setup.cfg
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct --editable ".[dev]"
	touch $@
