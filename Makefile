# Each target sets up what it needs, in a virtual environment. Name an interpreter, as in `make test PYTHON=python`, and
# demo, test, test-long, bench and tables use its environment as it is, and install nothing. gpu-check always does.
ifeq ($(origin PYTHON),command line)
RUN := $(PYTHON)
export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
else
RUN := .venv/bin/python
READY := .venv/.ready
TOOLS := .venv/.tools
EXAMPLES := .venv/.examples
endif
PYTHON ?= python3
DEVICE ?= cuda
RESULTS ?= results/gpu-check
# With a GPU, the newest torch, so that CUDA is built and tested too.
TORCH ?= $(if $(shell command -v nvidia-smi),torch,torch==2.13.0)
CUDA_TORCH ?= torch==2.14.1
BIN := .venv/bin
# Two processes of one thread each do more than one of two threads.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -n 2 --dist worksteal --ignore tests/project/test_install.py

export TRACELOGDET_REQUIRE_NATIVE := 1

.PHONY: tables docs figures test-long demo test test-install lint bench gpu-check paper build clean

demo: build $(EXAMPLES)
	$(RUN) -m examples.demo
	$(RUN) -m examples.deep_gp

test: build $(TOOLS)
	$(PYTEST) -m 'not (slow or toolchain)' $(ARGS)

test-long: build $(TOOLS)
	$(PYTEST) -m 'slow or toolchain' $(ARGS)

gpu-check:
	@$(PYTHON) -m benchmarks.gpu_check --device '$(DEVICE)' --results '$(RESULTS)'

docs: build .venv/.tools
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo 'Open build/docs/index.html'

figures: build .venv/.tools
	$(BIN)/python -m benchmarks.figures $(ARGS)

tables: build $(TOOLS)
	$(RUN) -m benchmarks.tables $(ARGS)

test-install: .venv/.tools .venv-cuda/.ready
	TRACELOGDET_CUDA_PYTHON=$(CURDIR)/.venv-cuda/bin/python $(BIN)/python -m pytest tests/project/test_install.py $(ARGS)

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(shell find csrc tests devtools -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')

bench: build $(TOOLS)
	$(RUN) -m benchmarks $(ARGS)

paper: build .venv/.tools
	$(BIN)/python -m benchmarks.paper

build: $(READY)
	@mkdir -p build; echo 'Building the kernels, if they have changed. The log is build/log.'
	@$(RUN) setup.py build_ext --inplace >build/log 2>&1 || { cat build/log; exit 1; }
ifdef READY
	@echo '$(CURDIR)' > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/torch_tracelogdet.pth"
endif

clean:
	rm -rf build dist results *.egg-info torch_tracelogdet/ops/*.so

.venv/.ready: WANTED = $(TORCH)
.venv-cuda/.ready: WANTED = $(CUDA_TORCH)
# The newest torch is for CUDA 13, which an older driver cannot run.
DRIVER := $(shell nvidia-smi --query-gpu=driver_version --format=csv,noheader 2>/dev/null | head -n 1 | cut -d . -f 1)
%/.ready:
	@if [ "$(DRIVER)" -lt 580 ] 2>/dev/null; then echo "The newest torch needs driver 580 or later, and yours is $(DRIVER)." \
	  "Update the driver; or put the nvcc of CUDA 12 on the path, delete $*, and run make again with" \
	  "PIP_EXTRA_INDEX_URL set to PyTorch's index for CUDA 12.8, which pytorch.org names."; fi
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet '$(WANTED)' numpy scipy narwhals 'setuptools>=77' wheel ninja pybind11
	touch $@

.venv/.examples: .venv/.ready
	$(BIN)/pip install --quiet gpytorch matplotlib tqdm
	touch $@

# The last two lines are optional: the tests and benchmarks that need them skip without them.
.venv/.tools: requirements-dev.txt .venv/.ready
	$(BIN)/pip install --quiet -r requirements-dev.txt
	-$(BIN)/pip install --quiet --no-deps nvidia-cuda-cuobjdump nvidia-cuda-nvdisasm nvidia-cutlass==4.2.0.0
	-$(BIN)/pip install --quiet --only-binary :all: imate gpboost higp catboost
	touch $@
