BIN := .venv/bin
# Hundreds of processes share the bytecode, but root writes none into another user's checkout.
unexport PYTHONDONTWRITEBYTECODE
AS_ROOT := scripts/as-root "to make the testbed's network namespaces" \
	env PYTHONDONTWRITEBYTECODE=$(filter-out 0,$(shell id -u)) CI="$(CI)"
TESTBED := $(AS_ROOT) $(BIN)/pytest -q -p no:cacheprovider -p no:hypothesispytest
SIDE_BY_SIDE := --dist worksteal --numprocesses

# Tests start hundreds of processes, and each would start a pool of threads.
test: export OPENBLAS_NUM_THREADS = 1
USUAL := and not thorough

.PHONY: demo test test-all test-programs test-library lint setup

demo: setup
	@mkdir -p out/demo
	@$(AS_ROOT) $(BIN)/telcocdn demo --out out/demo

test:
	@scripts/set-up tests
	@$(MAKE) --no-print-directory --jobs 2 --output-sync --assume-old setup test-programs test-library
	@$(TESTBED) -m "testbed and not alone $(USUAL)" $(SIDE_BY_SIDE) 5

test-all:
	@$(MAKE) --no-print-directory test USUAL=

# The demo streams in real time, and leaves a core for checks that depend on no clock.
test-programs:
	@$(TESTBED) -m "testbed and alone"
	$(BIN)/pytest -q -m "not testbed $(USUAL)" --ignore tests/library $(SIDE_BY_SIDE) 3

test-library: lint
	nice $(BIN)/pytest -q -m "not testbed $(USUAL)" tests/library

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

setup:
	@scripts/set-up
