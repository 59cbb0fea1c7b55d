# The first Python that TensorFlow has wheels for.
SUPPORTED := 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))'
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11; do \
	$$python -c $(SUPPORTED) 2>/dev/null && echo $$python && break; done)
PROFILE ?= quick

# An active environment takes the place of .venv, if it has opfcert and all that the goals need.
ACTIVE := $(or $(VIRTUAL_ENV),$(CONDA_PREFIX))
EXTRAS := $(if $(filter-out help reproduce proofs lab handouts site notebooks check-results,$(MAKECMDGOALS)),dev dask) ac
SUFFICES := $(if $(ACTIVE),$(shell [ '$(ACTIVE)' -ef .venv ] || \
	'$(ACTIVE)/bin/python' .ci/suffices.py $(EXTRAS) 2>/dev/null))
ifeq ($(SUFFICES),yes)
# The code is that of this folder, even if the environment holds another copy.
BIN := PYTHONPATH='$(CURDIR)/engine:$(CURDIR)/helpers' '$(ACTIVE)'/bin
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
.PHONY: help platform reproduce proofs test lab handouts site

help: ## List these targets
	@awk -F ':.*## ' 'FNR == 1 && NR > 1 {print "\nFor work on opfcert itself:"} \
		/^[a-z-]+:.*## / {printf "  make %-14s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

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
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $<
	$(@D)/bin/python -m pip install --quiet --no-deps --editable .
	$(@D)/bin/python -c 'from opfcert.verify.warmup import warm_up; warm_up()'
	touch $@
endef

.venv/installed: locks/newest.txt pyproject.toml
	$(install)

.venv/site/installed: locks/site.txt
	$(require_platform)
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $<
	touch $@

reproduce: $(READY) ## Tables, figures and notebooks [PROFILE=quick|paper|smoke FRESH=1 JOBS=N OUT=DIR]
	$(BIN)/opfcert reproduce --profile $(PROFILE) $(if $(filter-out 0,$(FRESH)),--fresh) \
		$(if $(JOBS),--jobs $(JOBS)) $(if $(OUT),--out '$(OUT)') $(if $(SCHEDULER),--scheduler $(SCHEDULER))
	$(if $(filter paper,$(PROFILE)$(OUT)),$(BIN)/python -m opfcert.report.audit --write)

proofs: $(READY) ## Write and check proof files for the published networks, in results/proofs; resumes [CASES=case118]
	$(BIN)/python -m opfcert.study.proofs $(CASES)
	$(BIN)/python -m opfcert.report.audit --write

test: $(READY) ## The tests, with every notebook under the profile smoke
	$(BIN)/python -m pytest -n 2 --dist loadgroup

# Handouts that are there already may hold a student's answers, so they stay as they are.
lab: $(READY) ## Open the notebooks in JupyterLab, or their handouts without solutions [HANDOUTS=1]
ifeq ($(filter-out 0,$(HANDOUTS)),)
	$(BIN)/jupyter lab notebooks
else
	test -d results/handouts || $(BIN)/python -m opfcert.course.handouts results/handouts
	$(BIN)/jupyter lab results/handouts
endif

handouts: $(READY) ## The notebooks without their solutions, in results/handouts [OUT=DIR]
	$(BIN)/python -m opfcert.course.handouts '$(or $(OUT),results/handouts)'

site: .venv/site/installed $(READY) ## The notebooks, the verdict and the docs as web pages, in results/site
	$(BIN)/python -m opfcert.course.handouts results/site/handouts
	.venv/site/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir .venv/site/doctrees . results/site

include .ci/developers.mk
