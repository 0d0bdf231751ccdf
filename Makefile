BIN := .venv/bin
AS_ROOT := scripts/as-root "to make the testbed's network namespaces" \
	env PYTHONDONTWRITEBYTECODE=1 CI="$(CI)"
TESTBED := $(AS_ROOT) $(BIN)/pytest -q -p no:cacheprovider -p no:hypothesispytest
SIDE_BY_SIDE := --dist worksteal --numprocesses

# Tests start hundreds of processes, and each would start a pool of threads.
test: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-demo test-library lint setup

demo: setup
	@mkdir -p out/demo
	@$(AS_ROOT) $(BIN)/telcocdn demo --out out/demo

test:
	@scripts/set-up tests
	@$(MAKE) --no-print-directory --jobs 2 --output-sync --assume-old setup test-demo test-library
	$(BIN)/pytest -q -m "not testbed" --ignore tests/library $(SIDE_BY_SIDE) 3
	@$(TESTBED) -m "testbed and not alone" $(SIDE_BY_SIDE) 5

# The demo streams in real time, and leaves a core for checks that depend on no clock.
test-demo:
	@$(TESTBED) -m "testbed and alone"

test-library: lint
	nice $(BIN)/pytest -q -m "not testbed" tests/library

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

setup:
	@scripts/set-up
