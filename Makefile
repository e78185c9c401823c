PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs lint quick test

demo: $(VENV)/.installed
	$(BIN)/torchfbm demo

# Any warning, such as a broken link, is an error. DOCS_FLAGS="-D plot_gallery=0" skips the examples.
docs: $(VENV)/.installed-docs
	rm -rf build/docs docs/generated
	$(BIN)/sphinx-build --fail-on-warning --quiet $(DOCS_FLAGS) docs build/docs
	@echo "open build/docs/index.html"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Two workers on one thread each are quicker on these small tests than one on two threads.
quick: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -m "not slow" --numprocesses 2 --dist loadfile

test: lint
	$(BIN)/pytest -q

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed $(VENV)/.installed-docs
