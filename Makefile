PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test integration lint docs figures

run: .venv/installed
	$(BIN)/graphlqr-train

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 -m "not integration"

integration: .venv/installed-dev
	$(BIN)/pytest -q -n 2 -m integration

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 PATH="$(BIN):$$PATH" $(BIN)/mkdocs build --strict

figures: .venv/installed-dev
	$(BIN)/python benchmarks/redraw.py $(PARTS)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e ".[grid]"
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e ".[all,andes,dev]"
	touch $@ .venv/installed
