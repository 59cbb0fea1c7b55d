# The first Python that TensorFlow has wheels for.
SUPPORTED := 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))'
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c $(SUPPORTED) 2>/dev/null && echo $$python && break; done)
PROFILE ?= quick

# An active environment takes the place of .venv, if it has opfcert and all that the goals need.
ACTIVE := $(or $(VIRTUAL_ENV),$(CONDA_PREFIX))
EXTRAS := $(if $(filter-out help reproduce lab handouts site notebooks check-results,$(MAKECMDGOALS)),dev dask) ac
SUFFICES := $(if $(ACTIVE),$(shell [ '$(ACTIVE)' -ef .venv ] || \
	'$(ACTIVE)/bin/python' .ci/suffices.py $(EXTRAS) 2>/dev/null))
ifeq ($(SUFFICES),yes)
# The code is that of this folder, even if the environment holds another copy.
BIN := PYTHONPATH='$(CURDIR)/helpers' '$(ACTIVE)'/bin
READY :=
else
$(if $(SUFFICES),$(info The active environment $(SUFFICES), so make uses .venv.))
BIN := .venv/bin
READY := .venv/installed
endif

# One BLAS thread a process: the matrices are small, and the work is parallel at a higher level.
export OPENBLAS_NUM_THREADS := 1
# Python then compiles each module once, when it is first used.
unexport PYTHONDONTWRITEBYTECODE

.DEFAULT_GOAL := help
.PHONY: help platform reproduce test test-fast test-slow test-faults test-released test-oldest interop test-interop lab lint check-results \
	check-wheel check-conda check-browser check-site coverage benchmark notebooks handouts site locks

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-14s %s\n", $$1, $$2}' Makefile

define require_platform
	@case "$$(uname -sm)" in "Linux x86_64" | "Linux aarch64" | "Darwin arm64") ;; *) \
		echo "opfcert runs on Linux, on Macs with Apple silicon, and on Windows under WSL." >&2; exit 1;; esac
	@$(or $(PYTHON),false) -c $(SUPPORTED) || { \
		echo "opfcert needs Python 3.11, 3.12 or 3.13. Install one, or name it: make PYTHON=/path/to/python" >&2; exit 1; }
endef

platform:
	$(require_platform)

# Make the environment in the target's folder, from the lock file that is its first prerequisite.
define install
	$(require_platform)
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	@# Release 1 installed tensorflow-cpu, whose files are those of tensorflow.
	@$(@D)/bin/python -m pip uninstall --quiet --quiet --yes tensorflow-cpu
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $<
	$(@D)/bin/python -m pip install --quiet --no-deps --editable .
	$(@D)/bin/python -c 'from opfcert.verify.warmup import warm_up; warm_up()'
	touch $@
endef

.venv/installed: locks/newest.txt pyproject.toml
	$(install)

.venv/oldest/installed: locks/oldest.txt pyproject.toml
	$(install)

.venv/site/installed: locks/site.txt
	$(require_platform)
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $<
	touch $@

.venv/peers: .venv/installed
	.venv/bin/python -m pip install --quiet --constraint locks/newest.txt --editable '.[benchmark]'
	touch $@

reproduce: $(READY) ## Tables, figures and notebooks [PROFILE=quick|paper|smoke FRESH=1 JOBS=N OUT=DIR]
	$(BIN)/opfcert reproduce --profile $(PROFILE) $(if $(filter-out 0,$(FRESH)),--fresh) \
		$(if $(JOBS),--jobs $(JOBS)) $(if $(OUT),--out '$(OUT)') $(if $(SCHEDULER),--scheduler $(SCHEDULER))
	$(if $(filter paper,$(PROFILE)$(OUT)),$(BIN)/python -m opfcert.report.audit --write)

test: $(READY) ## The tests, with every notebook under the profile smoke
	$(BIN)/python -m pytest -n 2 --dist loadgroup

test-fast: $(READY) ## The quick tests: no TensorFlow and no notebooks
	$(BIN)/python -m pytest -n 2 --dist loadgroup --fast

test-slow: $(READY) ## More seeds and networks, and all planted faults [ONLY='words or others']
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m slow -k '$(ONLY)'

test-released: $(READY) ## The copies of the notebooks of each release
	$(BIN)/python -m pytest -n 2 -m released tests/test_released_notebooks.py

test-faults: $(READY) ## Plant the faults whose files have changed since they were last caught
	$(BIN)/python tests/faults.py

# The other tests vary only our own inputs and thresholds, and call no further library.
BY_VERSION := $(addprefix tests/,cli course formats learning paper power release1 release2 report study \
	search/test_milp.py search/test_simplex.py verify/test_prove.py)
test-oldest: .venv/oldest/installed ## The tests that depend on versions, with the oldest that pyproject.toml allows
	.venv/oldest/bin/python -m pytest -n 2 --dist loadgroup $(BY_VERSION)

interop: .venv/installed
	test -x .venv/interop/bin/python || .venv/bin/python -m venv .venv/interop
	rm -rf .venv/interop/dist
	.venv/bin/python -m build --wheel --outdir .venv/interop/dist . >/dev/null
	.venv/interop/bin/python -m pip uninstall --quiet --quiet --yes opfcert
	.venv/interop/bin/python -m pip install --quiet --no-compile --upgrade torch pandapower onnxscript pytest \
		"$$(ls .venv/interop/dist/*.whl)[torch,pandapower]"

test-interop: interop ## The wheel beside current PyTorch and pandapower, in an environment of its own
	.venv/interop/bin/python -m pytest -o addopts=--import-mode=importlib tests/interop

lab: $(READY) ## Open the notebooks in JupyterLab
	$(BIN)/jupyter lab notebooks

handouts: $(READY) ## The notebooks without their solutions, in results/handouts [OUT=DIR]
	$(BIN)/python -m opfcert.course.handouts '$(or $(OUT),results/handouts)'

site: .venv/site/installed ## The notebooks, the verdict and the docs as web pages, in results/site
	.venv/site/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir .venv/site/doctrees . results/site

lint: $(READY) ## ruff on everything; mypy and the direction of imports on helpers/
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

BRUTE_FORCE := $(addprefix tests/verify/test_,routes.py soundness.py prove.py ties.py cache.py)
coverage: $(READY) ## The branches of the proofs that no test against brute force takes
	$(BIN)/coverage run -m pytest -q $(BRUTE_FORCE) tests/encoding tests/search tests/power
	@# Compiled code shows its branches only when it runs as Python, which is slow.
	NUMBA_DISABLE_JIT=1 $(BIN)/coverage run --append -m pytest -q tests/search/test_simplex.py \
		tests/verify/test_routes.py -k 'simplex or route_against_brute_force'
	$(BIN)/coverage report

check-results: $(READY) ## Replay the committed witnesses, and compare tables and README
	$(BIN)/python -m opfcert.report.audit

check-wheel: .venv/installed ## Install from a wheel and from git, and run outside the checkout
	bash .ci/check-install

check-conda: ## Build environment.yml with micromamba, and run the profile smoke in it
	bash .ci/check-conda

check-browser: $(READY) ## Open each notebook in JupyterLab in Chromium, and look for faults
	$(BIN)/python .ci/check_browser.py notebooks results/screenshots

check-site: site $(READY) ## Open each page of the site in Chromium with no network, and look for faults
	$(BIN)/python .ci/check_site.py results/site results/screenshots/site

benchmark: .venv/peers interop ## Time the proofs against their peers [NETWORKS=DIR OTHER=COMMAND]
	.venv/bin/python benchmarks/hard_networks.py $(if $(OTHER),--other '$(OTHER)')
	.venv/bin/python benchmarks/proofs.py $(if $(NETWORKS),'$(NETWORKS)')
	.venv/bin/python benchmarks/learning.py
	.venv/bin/python benchmarks/large_networks.py
	.venv/bin/python benchmarks/seeds.py
	.venv/bin/python benchmarks/dearest.py
	.venv/bin/python benchmarks/ac.py
	.venv/interop/bin/python benchmarks/proxies.py

notebooks: $(READY) ## Run the notebooks with their defaults, and keep the outputs in notebooks/
	$(BIN)/python -m opfcert.study.notebooks

LOCK := uv pip compile --python-version 3.11 --no-header --no-annotate --quiet
EVERYTHING := pyproject.toml --extra ac --extra dev --extra dask
locks: ## Bring the lock files in line with pyproject.toml; needs uv
	$(LOCK) $(EVERYTHING) --universal --output-file locks/newest.txt
	$(LOCK) $(EVERYTHING) --resolution lowest-direct --output-file locks/oldest.txt
	$(LOCK) --group site --universal --output-file locks/site.txt
