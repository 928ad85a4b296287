PYTHON ?= $(shell command -v python3.11 || echo python3)
INSTALLED := .venv/.installed
# Idle BLAS threads would spin, and Ray's workers would give way to every other test.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 RAY_worker_niceness=0 \
	.venv/bin/python -m pytest --dist loadfile --no-loadscope-reorder

.PHONY: install sweep test test-quick lint

# Each kernel is compiled once here, and not by every process that needs it.
install: $(INSTALLED)
	.venv/bin/python -m osdl.kernels

$(INSTALLED): pyproject.toml constraints.txt
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Arguments go in ARGS: make sweep ARGS='best --data ratings.csv'
sweep: install
	.venv/bin/osdl sweep $(ARGS)

# Bytecode is made first, as the hundreds of processes that the tests start may be told to write none.
# Many tests wait for one of those, so it takes three at a time to keep two cores busy.
test: install
	.venv/bin/python -m compileall -q osdl
	$(PYTEST) --numprocesses 3 $(ARGS)

test-quick: install
	$(PYTEST) --numprocesses 2 -p quick $(ARGS)

lint: $(INSTALLED)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-cache
	.venv/bin/mypy
