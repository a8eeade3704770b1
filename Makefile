# A version or the path of an interpreter. uv finds it, or else downloads it.
PYTHON ?= $(shell cat .python-version)
OLDEST_PYTHON ?= 3.9
VENV ?= .venv
BIN := $(VENV)/bin
# Where uv is not installed, it gets an environment of its own.
UV_PATH := $(or $(shell command -v uv),$(abspath $(VENV)-uv/bin/uv))
UV := $(UV_PATH) --quiet
export UV_COMPILE_BYTECODE ?= 1
INSTALL := $(UV) pip install --only-binary :all: --python
OLDEST_VENV := PYENV_VERSION=$(OLDEST_PYTHON) $(UV) venv --clear --python $(OLDEST_PYTHON)
PINNED := --constraint constraints.txt
LOWEST := $(VENV)-lowest
XGBOOST := $(if $(filter Darwin,$(shell uname)),xgboost,xgboost-cpu)
OLDEST_OBJECTS := $(XGBOOST)==2.1.4 lightgbm==4.4.0 scikit-learn==1.7.2 pandas==2.3.3 numpy==2.3.2
OLDEST_FILES := xgboost==1.0.2 lightgbm==2.0.10 numpy==1.23.5
OLDEST_PICKLES := scikit-learn==1.0 xgboost==0.90 lightgbm==3.0.0 catboost==1.0.0 joblib==1.0.0 \
	skops==0.5.0 mlflow-skinny==1.30.0 'numpy<1.22' 'pandas<1.4' 'scipy<1.8' 'setuptools<70'
SOURCES := engine workers service client common
PAGE_SCRIPTS := $(wildcard engine/functree/report/templates/*.js)
export DENO_NO_UPDATE_CHECK := 1
READER_NEEDS := --editable '.[onnx]' boto3 hypothesis pandas pytest pytest-xdist standardwebhooks catboost \
	dill lz4 mlflow-skinny skops
READER_TESTS := -m pytest --numprocesses 2 $(ARGS) tests/unit/model_io
# Idle OpenMP and BLAS threads spin, and would take the cores from the other test processes.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --dist loadfile --no-loadscope-reorder

.PHONY: serve install warm-up test test-unit lint reference bench check-model-servers \
	check-installs test-lowest test-readers

serve: $(VENV)/.installed
	$(BIN)/functree serve $(ARGS)

install: $(VENV)/.installed-dev

# The tests start hundreds of processes, which are slow where Python may not write byte code.
warm-up: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q $(SOURCES)
	$(BIN)/functree warm-up

test: warm-up
	$(PYTEST) --numprocesses 3 $(ARGS)

test-unit: warm-up
	$(PYTEST) --numprocesses 2 -m 'not integration and not slow' $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	cat $(PAGE_SCRIPTS) | $(BIN)/deno lint -
	$(BIN)/deno fmt --check --line-width 100 $(PAGE_SCRIPTS)
	$(BIN)/lint-imports

# docs/reference.md and the types of results, from the declarations.
reference: $(VENV)/.installed-dev
	$(BIN)/python -m scripts.reference

bench: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ARGS)

check-model-servers: $(VENV)/.installed-dev
	$(BIN)/python -m tests.integration.model_servers.check $(ARGS)

check-installs: $(VENV)/.installed-dev
	$(BIN)/python -m tests.support.installs

# The tests, with each dependency at its lower bound.
test-lowest: $(VENV)/.installed-dev
	$(UV) venv --clear --python $(BIN)/python $(LOWEST)
	$(UV) pip compile pyproject.toml --extra onnx --python $(LOWEST) --resolution lowest-direct --no-deps \
		--output-file $(LOWEST)/bounds.txt >/dev/null
	$(INSTALL) $(LOWEST) --constraint $(LOWEST)/bounds.txt --editable '.[dev,onnx]'
	$(LOWEST)/bin/python -m pytest $(or $(ARGS),--numprocesses 2)

# The tests of the model readers, beside other releases of the libraries that write models. The
# oldest that write readable files need numpy 1, so they only write, in environments of their own.
test-readers: $(VENV)/.installed-dev
	$(UV) venv --clear --python $(BIN)/python $(VENV)-newest
	$(INSTALL) $(VENV)-newest $(READER_NEEDS) $(XGBOOST) lightgbm
	$(VENV)-newest/bin/python $(READER_TESTS) tests/unit/analysis/test_exact.py \
		tests/unit/api/test_tree_models.py tests/unit/api/test_misleading_inputs.py
	$(UV) venv --clear --python $(BIN)/python $(VENV)-oldest
	$(INSTALL) $(VENV)-oldest $(READER_NEEDS) $(OLDEST_OBJECTS)
	$(OLDEST_VENV) $(VENV)-writer
	$(UV) pip install --python $(VENV)-writer $(OLDEST_FILES)
	WRITER_PYTHON=$(VENV)-writer/bin/python $(VENV)-oldest/bin/python $(READER_TESTS) \
		-k 'test_releases or test_random_models or test_loader and (object_and_its_export or brute_force)'
	$(OLDEST_VENV) $(VENV)-pickler
	$(UV) pip install --python $(VENV)-pickler $(OLDEST_PICKLES)
	WRITER_PYTHON=$(VENV)-pickler/bin/python $(BIN)/python $(READER_TESTS) \
		-k 'each_file_reproduces or each_objective'

# Outside the checkout, pyenv's python3 does not depend on the version in .python-version.
$(abspath $(VENV)-uv/bin/uv):
	@cd / && python3 -m venv $(abspath $(VENV)-uv) >/dev/null \
		&& $(@D)/pip install --quiet --only-binary :all: $(shell grep ^uv== constraints.txt) \
		|| { echo 'Cannot install uv. Install it from https://docs.astral.sh/uv/ and try again.' >&2; false; }

$(VENV)/.created: .python-version | $(UV_PATH)
	@$(UV) venv --clear --python $(PYTHON) $(VENV) \
		|| { echo 'Cannot get Python $(PYTHON). Install it, or give make PYTHON=/path/to/python.' >&2; false; }
	@touch $@

$(VENV)/.installed: pyproject.toml constraints.txt $(VENV)/.created
	$(INSTALL) $(VENV) $(PINNED) --editable '.[onnx]'
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt $(VENV)/.created
	$(INSTALL) $(VENV) $(PINNED) --editable '.[dev,onnx]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-benchmarks: $(VENV)/.installed-dev
	$(INSTALL) $(VENV) $(PINNED) --editable '.[dev,onnx,benchmarks]'
	@touch $@
