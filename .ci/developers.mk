# The targets for work on opfcert itself. The Makefile includes this file.

.PHONY: test-fast test-slow test-faults test-oldest interop test-interop lint coverage check-results \
	check-wheel check-conda check-browser check-site benchmark notebooks locks

.venv/oldest/installed: locks/oldest.txt pyproject.toml
	$(install)

.venv/peers: .venv/installed
	.venv/bin/python -m pip install --quiet --constraint locks/newest.txt --editable '.[benchmark]'
	touch $@

.venv/marabou/installed: | .venv/installed
	test -x $(@D)/bin/python || .venv/bin/python -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet maraboupy==2.0.0 numpy
	touch $@

test-fast: $(READY) ## The quick tests: no TensorFlow and no notebooks
	$(BIN)/python -m pytest -n 2 --dist loadgroup --fast

test-slow: $(READY) ## More seeds and networks, and all planted faults [ONLY='words or others']
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m slow -k '$(ONLY)'

test-faults: $(READY) ## Plant the faults whose files have changed since they were last caught
	$(BIN)/python tests/faults.py

# The other tests vary only our own inputs and thresholds, and call no further library.
BY_VERSION := $(addprefix tests/,cli course formats learning paper power released report stored study \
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

# import-linter needs the package in one folder, as a wheel has it.
lint: $(READY) ## ruff on everything; mypy and the direction of imports on engine/ and helpers/
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	whole=$$(mktemp -d) && trap 'rm -r "$$whole"' EXIT && cp -RL engine/opfcert helpers/opfcert pyproject.toml "$$whole" && \
		$(BIN)/python -c 'import os, sys; from importlinter.cli import lint_imports; os.chdir(sys.argv[1]); sys.exit(lint_imports(no_logo=True))' "$$whole"

BRUTE_FORCE := $(addprefix tests/verify/test_,routes.py soundness.py prove.py ties.py cache.py)
coverage: $(READY) ## The branches of the proofs that no test against brute force takes
	$(BIN)/coverage run -m pytest -q $(BRUTE_FORCE) tests/encoding tests/search tests/power
	@# Compiled code shows its branches only when it runs as Python, which is slow.
	NUMBA_DISABLE_JIT=1 $(BIN)/coverage run --append -m pytest -q tests/search/test_simplex.py \
		tests/verify/test_routes.py -k 'simplex or route_against_brute_force'
	$(BIN)/coverage report

check-results: $(READY) ## Replay the committed witnesses, and compare tables and README
	$(BIN)/python -m opfcert.report.audit

check-wheel: .venv/installed ## Install the engine alone, a wheel and from git, and run outside the checkout
	bash .ci/check-install

check-conda: ## Build environment.yml with micromamba, and run the profile smoke in it
	bash .ci/check-conda

check-browser: $(READY) ## Open each notebook in JupyterLab in Chromium, and look for faults
	$(BIN)/python .ci/check_browser.py notebooks results/screenshots

check-site: site $(READY) ## Open each page of the site in Chromium with no network, and look for faults
	$(BIN)/python .ci/check_site.py results/site results/screenshots/site

benchmark: .venv/peers .venv/marabou/installed interop ## Measure the tables of docs/performance.md; resumes [NETWORKS=DIR OTHER=COMMAND]
	.venv/bin/python benchmarks/hard_networks.py $(if $(OTHER),--other '$(OTHER)')
	.venv/bin/python benchmarks/proofs.py $(if $(NETWORKS),'$(NETWORKS)')
	.venv/bin/python benchmarks/learning.py
	.venv/bin/python benchmarks/large_networks.py
	.venv/bin/python benchmarks/seeds.py
	.venv/bin/python benchmarks/dearest.py
	.venv/bin/python benchmarks/proof_costs.py
	.venv/bin/python benchmarks/ac.py
	.venv/interop/bin/python benchmarks/proxies.py
	.venv/interop/bin/python benchmarks/curved.py
	.venv/interop/bin/python benchmarks/hardening.py
	PYTHONPATH=tests .venv/bin/python benchmarks/history.py
	PYTHONPATH=tests .venv/bin/python benchmarks/input_sizes.py

notebooks: $(READY) ## Run the notebooks with their defaults, and keep the outputs in notebooks/
	$(BIN)/python -m opfcert.study.notebooks

LOCK := uv pip compile --python-version 3.11 --no-header --no-annotate --quiet
EVERYTHING := pyproject.toml --extra ac --extra dev --extra dask
locks: ## Bring the lock files in line with pyproject.toml; needs uv
	$(LOCK) $(EVERYTHING) --universal --output-file locks/newest.txt
	$(LOCK) $(EVERYTHING) --resolution lowest-direct --output-file locks/oldest.txt
	$(LOCK) --group site --universal --output-file locks/site.txt
