BIN := .venv/bin
# Hundreds of processes share the bytecode, but root writes none into another user's checkout.
unexport PYTHONDONTWRITEBYTECODE
AS_ROOT := scripts/as-root "to make the testbed's network namespaces" \
	env PYTHONDONTWRITEBYTECODE=$(filter-out 0,$(shell id -u)) CI="$(CI)"
PYTEST := $(BIN)/pytest -q
PYTEST_AS_ROOT := $(AS_ROOT) $(PYTEST) -p no:cacheprovider -p no:hypothesispytest
AT_ONCE := --no-print-directory --jobs --output-sync --assume-old setup

# Tests start hundreds of processes, and each would start a pool of threads.
test test-thorough: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-thorough test-all lint setup test-setup
.PHONY: quick-without-root thorough-foreground thorough-background thorough-image

demo: setup
	@mkdir -p out/demo
	@$(AS_ROOT) $(BIN)/telcocdn demo --out out/demo

test: test-setup
	@$(MAKE) $(AT_ONCE) lint quick-without-root
	@$(PYTEST_AS_ROOT) -m "testbed and not thorough" --dist loadgroup --numprocesses 4

test-thorough: test-setup
	@$(MAKE) $(AT_ONCE) thorough-foreground thorough-background thorough-image

test-all:
	@$(MAKE) --no-print-directory test
	@$(MAKE) --no-print-directory test-thorough

quick-without-root:
	$(PYTEST) -m "not testbed and not thorough" --dist worksteal --numprocesses 3

# Testbeds stream in real time, and so leave a core for the tests that depend on no clock.
thorough-foreground:
	@$(PYTEST_AS_ROOT) -m "testbed and alone"
	@$(PYTEST_AS_ROOT) -m "testbed and thorough and not alone and not background" \
		--dist loadgroup --numprocesses 3
	$(PYTEST) -m "thorough and not testbed and not background" --dist worksteal --numprocesses 2

thorough-background:
	nice $(PYTEST) -m "background and not testbed"

# This test lowers its own priority, for the build alone.
thorough-image:
	@$(PYTEST_AS_ROOT) -m "background and testbed"

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

setup:
	@scripts/set-up

test-setup:
	@scripts/set-up tests
