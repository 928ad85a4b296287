PYTHON ?= $(shell command -v python3.11 || echo python3)
INSTALLED := .venv/.installed

.PHONY: install sweep test lint

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	.venv/bin/python -m osdl.model.kernels
	touch $@

# Arguments go in ARGS: make sweep ARGS='best --data ratings.csv'
sweep: $(INSTALLED)
	.venv/bin/osdl sweep $(ARGS)

test: $(INSTALLED)
	.venv/bin/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-cache
	.venv/bin/mypy
