PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses=2 --dist=loadfile

.PHONY: demo test test-slow test-system lint notebooks wheel examples docs versions

demo: .venv/.installed
	$(BIN)/dxtreme demo

test: .venv/.installed-dev
	$(PYTEST) -m "not slow and not system"

test-slow: .venv/.installed-dev
	$(PYTEST) -m "slow and not system"

test-system: .venv/.installed-dev
	$(PYTEST) -m system

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy dxtreme
	$(BIN)/lint-imports

notebooks: .venv/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout=600 notebooks/*.ipynb

wheel: .venv/.installed-dev
	rm -rf dist
	$(BIN)/python -m build --outdir dist
	.ci/check-install "$(PYTHON)" dist/*.whl

versions: versions-lowest versions-newest

versions-%:
	.ci/check-versions $*

examples: .venv/.installed-dev
	$(BIN)/python docs/tools/examples.py

docs: .venv/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
