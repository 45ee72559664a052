# Each target sets up what it needs in .venv. Only Python 3.11+ and a C compiler are required.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
CYTHON := $(shell find robustkf -name '*.pyx' -o -name '*.pxi' -o -name '*.pxd')
CORE := setup.py pyproject.toml $(CYTHON) robustkf/_kernels/simd/lanes.h
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint docs long fuzz sanitize benchmark versions

demo: .venv/built
	$(BIN)/python -m robustkf._demo

# The suite runs against the wheel built from the sdist, so that it tests what users install.
test: lint
	rm -rf dist .venv/wheel
	$(BIN)/python -m build --quiet --no-isolation
	$(PIP) --no-deps --target .venv/wheel dist/*.whl
	PYTHONPATH=$(CURDIR)/.venv/wheel ROBUSTKF_DIST=$(CURDIR)/dist $(BIN)/pytest -q -n auto

# The suite on the newest Python and packages, and on the lowest that pyproject.toml declares.
# NEWEST and LOWEST are the interpreters. `make versions-newest` or `versions-lowest` runs one.
DECLARED := $(PYTHON) tests/support/versions.py
NEWEST ?= $(shell $(DECLARED) newest python)
LOWEST ?= $(shell $(DECLARED) lowest python)
PYTEST_OPTIONS ?= -n auto
versions: versions-newest versions-lowest
versions-newest: INTERPRETER = $(NEWEST)
versions-lowest: INTERPRETER = $(LOWEST)

# The wheel is built first, since building needs a newer NumPy than running does.
versions-%: VENV = $(CURDIR)/.venv-$*
versions-%: INSTALL = $(VENV)/bin/python -m pip install --quiet --disable-pip-version-check
versions-%:
	@$(INTERPRETER) --version || { \
		echo "Name the interpreters: make versions NEWEST=path LOWEST=path"; exit 1; }
	$(INTERPRETER) -m venv --clear $(VENV)
	$(DECLARED) $* build > $(VENV)/build.txt
	$(INSTALL) -r $(VENV)/build.txt
	$(VENV)/bin/python -m build --quiet --no-isolation --outdir $(VENV)/dist
	$(DECLARED) $* test > $(VENV)/test.txt
	$(INSTALL) -r $(VENV)/test.txt $(VENV)/dist/*.whl
	PATH="$(VENV)/bin:$$PATH" $(VENV)/bin/pytest -q $(PYTEST_OPTIONS)

lint: .venv/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@echo cython-lint
	@$(BIN)/cython-lint $(CYTHON) tests/consumer/*.pyx
	$(BIN)/mypy

# The site is build/docs/index.html. Sphinx starts afresh, so that no warning is passed over.
docs: .venv/built .venv/extra-docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees \
		docs build/docs

long: .venv/built .venv/extra-test
	ROBUSTKF_TRIALS=3000 $(BIN)/pytest -q -n auto tests/engine/test_properties.py \
		tests/model/nonlinear/test_expressions.py

fuzz: .venv/built .venv/extra-test
	ROBUSTKF_TRIALS=2000 $(BIN)/pytest -q -n auto tests/project/test_fuzz.py

# Linux and GCC. Python itself is not instrumented, so the runtime is preloaded and leaks are not
# counted. Tests that build, or that start other processes, are left to `make test`.
sanitize: .venv/extra-test
	ROBUSTKF_SANITIZE=1 $(BIN)/python setup.py -q build --build-base build/sanitized \
		--build-lib build/sanitized/lib
	PYTHONPATH=$(CURDIR)/build/sanitized/lib \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(BIN)/pytest -q -n auto -m "not processes"

benchmark: .venv/built .venv/extra-benchmark
	for name in speed nonlinear limits sweep accuracy cleaning files out_of_core; do \
		$(BIN)/python benchmarks/$$name.py --write || exit; done

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/built: $(CORE) | .venv/pyvenv.cfg
	@echo "Compiling the core, which takes about two minutes."
	$(PIP) --editable .
	touch $@

.venv/extra-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*p['dependencies'], *p['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(PIP) -r $@.txt
	touch $@
