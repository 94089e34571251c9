PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all lint examples notebooks docs installs

demo: $(VENV)/.core
	$(BIN)/jaxabc run two_moons

# The quick tier, which runs every method against a known answer.
test: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not example"

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-all: test test-slow

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the code under docs/.
examples: $(VENV)/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m example

# Runs every notebook. With SAVE=--inplace it also keeps their new output.
notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute $(SAVE) notebooks/*.ipynb

# Builds the manual in site/. A broken link or docstring is an error.
docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

# Installs from a wheel and from git, outside the checkout, and runs the README's code.
installs:
	$(PYTHON) tests/installs.py

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test: $(VENV)/.core
	$(BIN)/pip install -q -e ".[test]"
	touch $@

$(VENV)/.docs: $(VENV)/.test
	$(BIN)/pip install -q -e ".[docs]"
	touch $@
