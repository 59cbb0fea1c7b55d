PYTHON ?= python3
PROFILE ?= quick
BIN := .venv/bin
# One BLAS thread a process: the matrices are small, and the work is parallel at a higher level.
export OPENBLAS_NUM_THREADS := 1

.DEFAULT_GOAL := help
.PHONY: help reproduce test test-slow lab lint check-results check-wheel benchmark notebooks

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-14s %s\n", $$1, $$2}' Makefile

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "opfcert needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev,dask]'
	$(BIN)/python -c 'from opfcert.verify.warmup import warm_up; warm_up()'
	touch $@

.venv/peers: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[benchmark]'
	touch $@

reproduce: .venv/installed ## Tables, figures and notebooks [PROFILE=smoke|quick|paper FRESH=1 JOBS=N OUT=DIR]
	$(BIN)/opfcert reproduce --profile $(PROFILE) $(if $(filter-out 0,$(FRESH)),--fresh) \
		$(if $(JOBS),--jobs $(JOBS)) $(if $(OUT),--out '$(OUT)') $(if $(SCHEDULER),--scheduler $(SCHEDULER))
	$(if $(filter paper,$(PROFILE)$(OUT)),$(BIN)/python -m opfcert.report.audit --write)

test: .venv/installed ## The tests, with every notebook under the profile smoke
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-slow: .venv/installed ## The slow tests; set OPFCERT_REFERENCE for those on reference networks
	$(BIN)/python -m pytest -m slow

lab: .venv/installed ## Open the notebooks in JupyterLab
	$(BIN)/jupyter lab notebooks

lint: .venv/installed ## ruff on everything; mypy and the direction of imports on helpers/
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

check-results: .venv/installed ## Replay the committed witnesses, and compare tables and README
	$(BIN)/python -m opfcert.report.audit

check-wheel: .venv/installed ## Install from a wheel and from git, and run outside the checkout
	bash .ci/check-install

benchmark: .venv/peers ## Time the proofs against their peers [NETWORKS=DIR], and all else
	$(BIN)/python benchmarks/proofs.py $(if $(NETWORKS),'$(NETWORKS)')
	$(BIN)/python benchmarks/learning.py
	$(BIN)/python benchmarks/large_grid.py

notebooks: ## Replace the outputs in notebooks/ with those of the full protocol
	$(MAKE) reproduce PROFILE=paper
	cp results/paper/notebooks/*.ipynb notebooks/
