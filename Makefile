PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: run test test-quick lint docs ui

run: $(READY) ## the EchoNet job; ARGS="data.root=DIR" for the real data
	$(BIN)/python -m bclightning.train +experiment=echonet $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -q -n 2

test-quick: $(READY)
	$(BIN)/python -m pytest -q -n 2 -m "not slow and not download"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile

docs: $(READY) ## the manual as a site, in site/
	$(BIN)/python docs/tools/config_keys.py
	$(BIN)/mkdocs build --strict

ui: $(READY)
	MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI= $(BIN)/mlflow ui

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@
