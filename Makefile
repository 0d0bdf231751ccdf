BIN := .venv/bin
AS_ROOT := scripts/as-root "to make the testbed's network namespaces" \
	env PYTHONDONTWRITEBYTECODE=1 CI="$(CI)"
TESTBED := $(AS_ROOT) $(BIN)/pytest -q -p no:cacheprovider -p no:hypothesispytest
SIDE_BY_SIDE := --dist worksteal --numprocesses

# Tests start hundreds of processes, and each would start a pool of threads.
test: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test lint setup

demo: setup
	@mkdir -p out/demo
	@$(AS_ROOT) $(BIN)/telcocdn demo --out out/demo

test: lint
	@scripts/set-up tests
	$(BIN)/pytest -q -m "not testbed" $(SIDE_BY_SIDE) 2
	@$(TESTBED) -m "testbed and not alone" $(SIDE_BY_SIDE) 5
	@$(TESTBED) -m "testbed and alone"

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

setup:
	@scripts/set-up
