PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
# pip would write bytecode on one core, for the packages' own tests too. Without bytecode, and with
# PYTHONDONTWRITEBYTECODE set, each of the processes that the tests start would compile its imports.
BYTECODE := $(BIN)/python -m compileall -q -j 0 -x /tests/
STUBS ?= .
# The folder of the public data sets. Without one, the tests that need them skip.
export GRAPHEXP_TEST_DATA ?= $(wildcard ../shared/data)

.PHONY: demo dev kernels test test-bounds lint stubs bench chaos

demo: $(VENV)/.demo
	$(BIN)/graphexp demo

dev: $(VENV)/.dev

kernels: $(VENV)/.dev
	$(BYTECODE) graphexp service worker
	$(BIN)/python -m graphexp.warm_up

# Tests of servers spend much of their time waiting, so it takes five processes to fill two cores.
# Idle threads of numpy's linear algebra, scikit-learn and polars would take the cores from them.
test: export OPENBLAS_NUM_THREADS = 1
test: export OMP_NUM_THREADS = 1
test: export POLARS_MAX_THREADS = 1
# glibc keeps freed memory for the next array, which spares the system millions of page faults.
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: export MALLOC_TRIM_THRESHOLD_ = 268435456
# Otherwise each process would compile the tests again.
test: export PYTHONDONTWRITEBYTECODE =
test: kernels
	$(BIN)/pytest --numprocesses 5 --dist loadfile --no-loadscope-reorder $(ARGS)

# Kernels check no bounds, so their tests also run on kernels compiled with the checks on.
test-bounds: export NUMBA_BOUNDSCHECK = 1
test-bounds: $(VENV)/.dev
	$(BIN)/pytest $(addprefix tests/engine/,features detector inference search explain explainers live test_further_links.py) $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against proto/released.binpb

stubs: $(VENV)/.dev
	$(BIN)/python -m grpc_tools.protoc --proto_path=proto \
		--plugin=protoc-gen-mypy=$(BIN)/protoc-gen-mypy \
		--plugin=protoc-gen-mypy_grpc=$(BIN)/protoc-gen-mypy_grpc \
		--python_out=$(STUBS) --grpc_python_out=$(STUBS) \
		--mypy_out=quiet:$(STUBS) --mypy_grpc_out=quiet:$(STUBS) proto/graphexp/v1/*.proto

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

chaos: $(VENV)/.dev
	$(BIN)/python -m tests.faults.chaos $(ARGS)
ifndef ARGS
	$(BIN)/python -m tests.faults.chaos --topology cluster --faults 150
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[demo,tune]"
	$(BYTECODE) $(VENV)/lib
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[demo,dev]"
	$(BYTECODE) $(VENV)/lib
	touch $@
