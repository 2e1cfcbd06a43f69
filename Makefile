# Each target makes the virtual environment that it needs. constraints.txt pins what goes into it.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs

demo: $(VENV)/.product
	$(BIN)/qdiffuse draw mnist-latent --dilation paper
	$(BIN)/qdiffuse sample mnist-latent -n 64 --dilation paper --plot samples-paper.png
	$(BIN)/qdiffuse sample mnist-latent -n 64 --dilation compact --out samples.npy --plot samples.png

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python -m mkdocs build --strict

# torch goes in before anything that depends on it, so that the pinned build is the one that stays.
$(VENV)/.product: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.product
	$(INSTALL) --editable ".[dev]"
	touch $@
