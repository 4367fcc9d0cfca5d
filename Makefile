PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-slow test-all test-install test-oldest test-newest test-blas test-peers with-peers stress lint docs bench

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py

# The tests run one process per core, so each gets one BLAS thread.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

# The slow tests are named in tests/slow.txt. These two together run every test once.
test: $(VENV)/installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed
	$(PYTEST) -m slow

test-all: $(VENV)/installed
	RANDNLA_THOROUGH=1 $(PYTEST)

test-install:
	PYTHON=$(PYTHON) bash .ci/install

test-oldest:
	mkdir -p $(VENV)-oldest
	$(PYTHON) .ci/oldest.py > $(VENV)-oldest/constraints.txt
	$(MAKE) test VENV=$(VENV)-oldest PIP_OPTIONS="--constraint $(VENV)-oldest/constraints.txt"

test-newest:
	PYTHON=$(PYTHON) bash .ci/newest

test-blas:
	bash .ci/blas

# scikit-learn's tests change with each release, so that is pinned. So is a build of PyTorch.
test-peers:
	$(MAKE) with-peers VENV=$(VENV)-peers

with-peers: $(VENV)/installed
	$(INSTALL) anndata jax polars "scikit-learn==1.9.*" "torch==2.13.0"
	$(PYTEST) tests/peers
	$(PYTEST) -c /dev/null -p tests.peers.plugin -p no:cacheprovider --tb=no -rN --disable-warnings

# For fewer seeds, or some of the cases: make stress SEEDS=100 CASES="svd eigh"
SEEDS ?= 1000
stress: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.stress $(SEEDS) $(CASES)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m pytest -q tests/typing_check.py

docs: $(VENV)/installed
	$(INSTALL) --editable ".[docs]"
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

# For some of the cases: make bench CASES="svd saso"
bench: $(VENV)/installed
	$(INSTALL) --editable ".[bench]"
	$(BIN)/python -m benchmarks $(CASES)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) $(PIP_OPTIONS) --editable ".[fast,dask,device,sklearn,plot,dev]"
	touch $@
