PYTHON ?= python3
# Set to PyTorch's index of CPU builds to spare several GB on Linux.
TORCH_INDEX ?=

BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
INSTALLED := .venv/.installed
LOWEST := build/lowest
LOWEST_PIP := $(LOWEST)/bin/python -m pip install --quiet --constraint constraints-lowest.txt

.PHONY: install demo test test-wheel test-lowest lint sample-data clean

install: $(INSTALLED)

$(INSTALLED): pyproject.toml setup.py constraints.txt $(shell find cp4sbi_cli -name '*.[ch]')
	$(PYTHON) -m venv .venv
	$(if $(TORCH_INDEX),$(PIP) --no-deps --index-url $(TORCH_INDEX) torch)
	$(PIP) --editable '.[dev]'
	$(BIN)/python -m compileall -q cp4sbi_cli
	touch $@

demo: install
	@$(BIN)/python examples/demo.py

test: install
	$(BIN)/python -m pytest --quiet --numprocesses 2

test-wheel:
	PYTHON=$(PYTHON) TORCH_INDEX=$(TORCH_INDEX) .ci/wheel

# The main job and the packing tests, with the lowest versions that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(if $(TORCH_INDEX),$(LOWEST_PIP) --no-deps --index-url $(TORCH_INDEX) torch)
	$(LOWEST_PIP) --editable . hypothesis pytest
	$(LOWEST)/bin/python -m pytest --quiet tests/lowest.py tests/pipeline/test_pack.py \
	  tests/posteriors/sbi/test_kinds.py tests/posteriors/sbi/test_code.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

sample-data: install
	sh sample_data/build.sh

clean:
	rm -rf .venv build demo *.egg-info
