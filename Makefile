PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := $(shell find raresim_cli -name '*.py')
NAMES := $(patsubst configs/%.yaml,%,$(wildcard configs/*.yaml))
TABLES := $(NAMES:%=results/tables/%.json)

.PHONY: help run test oldest lint tables verify bench calibrate clean $(NAMES)
.DEFAULT_GOAL := help

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "  %-10s %s\n", $$1, $$2}' $(MAKEFILE_LIST)
	@echo "One table, if it is stale:"
	@echo $(NAMES) | fold -sw 76 | sed 's/^/  /'

run: $(VENV)/.base ## Part of Table 2 of Dey, Juneja and Agarwal, four methods side by side
	@$(BIN)/raresim tail configs/dey-table-2.yaml --set 'n=[20, 80]'

test: $(VENV)/.dev ## Run the tests
	$(BIN)/pytest -q -n auto

oldest: $(VENV)/oldest/.ready ## Run the tests on the oldest versions that pyproject.toml allows (TESTS=tests/cli picks some)
	$(VENV)/oldest/bin/pytest -q $(or $(TESTS),-n auto)

lint: $(VENV)/.dev ## Check style, types and the order of the layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

tables: $(TABLES) docs/tables.md ## Rebuild the stale results in results/tables, and their docs page

verify: $(VENV)/.base ## Run every config afresh and compare with results/tables
	$(BIN)/raresim verify configs --against results/tables

bench: $(VENV)/.bench ## Measure speed and memory against the targets (ONLY="sums peer" picks some)
	$(BIN)/python -m tests.benchmarks.run $(ONLY)

calibrate: $(VENV)/.dev ## Measure the coverage of the intervals on random problems (PROBLEMS=1200 SEED=1)
	$(BIN)/python -m tests.calibration.run $(PROBLEMS:%=--problems %) $(SEED:%=--seed %)

clean: ## Remove the environment and the caches
	rm -rf $(VENV) .*_cache

$(NAMES): %: results/tables/%.json

results/tables/%.json: configs/%.yaml $(SOURCES) $(wildcard configs/data/*) | $(VENV)/.base
	$(BIN)/raresim run $< --out results/tables --quiet

docs/tables.md: $(TABLES) | $(VENV)/.base
	$(BIN)/python -m tools.tables_page $(TABLES) --out $@

# Each environment builds on the one before, so that make -j never runs two installs at once.
$(VENV)/.base: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "raresim needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/python -m pip install -q -e '.[test,lint]'
	@touch $@

$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/python -m pip install -q -e '.[bench]'
	@touch $@

$(VENV)/oldest/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) -m tools.oldest_versions > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install -q -c $(@D)/constraints.txt -e '.[test]'
	@touch $@
