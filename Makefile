BIN := .venv/bin
AS_ROOT := scripts/as-root "to make the testbed's network namespaces" \
	env PYTHONDONTWRITEBYTECODE=1 CI="$(CI)"

.PHONY: demo test lint setup

demo: setup
	@mkdir -p out/demo
	@$(AS_ROOT) $(BIN)/telcocdn demo --out out/demo

test: lint
	@scripts/set-up browser
	$(BIN)/pytest -q -m "not testbed"
	@$(AS_ROOT) $(BIN)/pytest -q -m testbed -p no:cacheprovider -p no:hypothesispytest

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

setup:
	@scripts/set-up
