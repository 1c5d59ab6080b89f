PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TREE := build/tree

.PHONY: demo test test-slow lint notebooks docs clean

demo: $(VENV)/.has-examples
	$(BIN)/posterisk demo

test: $(VENV)/.has-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/.has-dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow $(PYTEST_ARGS)

# mypy and import-linter need the folders where they install, under one package.
lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(TREE) && mkdir -p $(TREE)
	cp -Rp api $(TREE)/posterisk
	cp -Rp data models inference risk backtesting reporting $(TREE)/posterisk
	cd $(TREE) && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache -p posterisk
	cd $(TREE) && $(abspath $(BIN))/lint-imports --no-cache --no-logo ../../pyproject.toml

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/run.py $(NOTEBOOK_ARGS)

# The site goes to build/site. `$(BIN)/mkdocs serve` shows it, with its search.
docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

clean:
	rm -rf build dist *.egg-info
	find api data models inference risk backtesting reporting -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet $(PIP_ARGS) --editable ".[$*]"
	touch $@
