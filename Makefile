PYTHON ?= python3
PYTHON314 ?= python3.14
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check
TOPIC ?= Tabs or spaces?

# Modules are compiled when they are first imported, because most never are. Each process would otherwise do that anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-3.14 test-web test-system lint simulate bench

demo: .venv/.runtime
	$(BIN)/entityrt run /debate/demo "$(TOPIC)"

test: .venv/.extra-test
	$(BIN)/pytest --numprocesses 3 --dist worksteal

test-slow: .venv/.extra-test
	$(BIN)/pytest --numprocesses 3 --dist worksteal -m slow

# The core tests on SQLite, on the Python that defers annotations. Its environment has no provider's SDK.
CORE_TESTS := tests/test_*.py $(addprefix tests/,state entities engine promises flows testing formats) tests/registry/test_patterns.py \
	tests/agents/test_durability.py tests/agents/test_worker.py tests/history/replay tests/cli/test_run.py

test-3.14: .venv-3.14/.installed
	.venv-3.14/bin/pytest --numprocesses 3 --dist worksteal -k 'not postgres and not mcp' $(CORE_TESTS)

# Needs Node and Chromium.
test-web: .venv/.extra-test-web
	$(BIN)/pytest -m web

# Needs strace.
test-system: .venv/.extra-test-system
	$(BIN)/pytest -m system

lint: .venv/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -m typing tests/manual

simulate: .venv/.extra-test
	$(BIN)/python -m tests.simulation.bugs
	$(BIN)/python -m tests.simulation $(if $(SEEDS),--seeds $(SEEDS))

bench: .venv/.extra-test .venv-peers/.installed
	$(BIN)/python -m benchmarks --rounds 3 --chart docs/performance.svg
	$(BIN)/python -m benchmarks.flow_turns
	$(BIN)/python -m benchmarks.queries
	$(BIN)/python -m benchmarks.time_travel
	$(BIN)/python -m benchmarks.postgres

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) --editable .
	touch $@

.venv/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) --no-compile --editable '.[$*]'
	touch $@ .venv/.runtime

.venv-3.14/.installed: pyproject.toml
	$(PYTHON314) -m venv .venv-3.14
	.venv-3.14/bin/python $(PIP) --no-compile --editable '.[evals,postgres]' httpx hypothesis pytest pytest-anyio pytest-timeout pytest-xdist
	touch $@

.venv-peers/.installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python $(PIP) --requirement $<
	touch $@
