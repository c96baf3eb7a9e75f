PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

# Tests start hundreds of processes, each of which would otherwise compile the whole project.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-long lint interop bench docs

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: install
	@$(BIN)/depot-gateway demo

# Many tests wait on sockets, so more processes than cores pay. More threads do not.
test: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 4 --dist worksteal

test-long: install
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -m long --numprocesses 3 --dist worksteal

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy

# Needs Node 20 or newer, RabbitMQ 4, a C compiler, and Debian's mbpoll, mosquitto and chromium.
interop: .venv/amqp tests/interop/node_modules
	$(BIN)/pytest -m interop --numprocesses 2 --dist loadgroup tests/interop tests/gateway/studies/test_size.py

# The extra is not among those of `install`, because it has to be compiled.
.venv/amqp: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt python-qpid-proton
	@touch $@

tests/interop/node_modules: tests/interop/package.json
	cd tests/interop && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	@touch $@

bench: install
	$(BIN)/python -m benchmarks $(ONLY)

docs: install
	$(BIN)/python docs/generate.py
