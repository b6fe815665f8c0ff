# Every target makes the environment that it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Numerical libraries' own threads would fight the test workers for the cores.
export OPENBLAS_NUM_THREADS ?= 1
# The tests start hundreds of processes, and each would compile every module anew.
unexport PYTHONDONTWRITEBYTECODE

# The tests play video in these.
PLAYERS := hls.js@1.7.5 shaka-player@5.3.8

.PHONY: tour demo live test slow lint bench players reference docs

tour: .venv/.base
	$(BIN)/cachepact tour --force

demo: .venv/.base
	$(BIN)/cachepact demo --force

live: .venv/.base
	$(BIN)/python -m live

test: .venv/.dev players
	$(BIN)/pytest -n auto --dist loadfile --no-loadscope-reorder -m 'not slow'

slow: .venv/.dev players
	$(BIN)/pytest -n auto --dist worksteal -m slow

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	PYTHON=$(BIN)/python proto/generate.sh --check
	$(BIN)/python -m manual --check

reference: .venv/.dev
	$(BIN)/python -m manual

docs: .venv/.docs
	$(BIN)/python -m manual.site

bench: .venv/.bench
	$(BIN)/python -m benchmarks

players: .players/.installed

# Without npm, the tests of the players skip and say why.
.players/.installed: Makefile
	npm install --prefix .players --no-save --no-package-lock --ignore-scripts --no-audit \
		--no-fund $(PLAYERS) && touch $@ || test -z "$(CI)"

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cachepact needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	@echo 'Installing cachepact and its dependencies takes a minute or two.'
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev,dask,docs]'
	@# libcachesim has wheels for few platforms. Without it, its tests skip and say why.
	$(BIN)/pip install --quiet --only-binary libcachesim --editable '.[replay]' || test -z "$(CI)"
	@touch $@ .venv/.base .venv/.docs

.venv/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ .venv/.base

.venv/.bench: .venv/.dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	@touch $@
