PYTHON ?= python3
BIN := .venv/bin

QUICK_TESTS := tests/reading tests/formulas tests/tables tests/cli tests/report/test_report.py \
	tests/model/test_storage.py tests/model/test_competing.py tests/sweep/test_command.py

.PHONY: demo test test-gpu test-lowest lint docs serve-docs check-docs

demo: .venv/installed
	$(BIN)/python -m experiments.demo

test: .venv/installed
	$(BIN)/python -m pytest -n 2 --dist worksteal

# It installs nothing, so that it can run in an environment that has its own CUDA build of torch.
GPU_PYTHON ?= $(firstword $(wildcard $(BIN)/python) $(PYTHON))
GPU_TESTS := tests/model/test_standin.py tests/model/test_devices.py tests/ops/test_triton.py \
	tests/fusion/test_buckley_james.py

test-gpu:
	@$(GPU_PYTHON) -c "import sys, torch; torch.cuda.is_available() or \
		sys.exit(f'No GPU: torch {torch.__version__} finds no CUDA device here, so nothing was tested or timed.')"
	$(GPU_PYTHON) -m pytest -m gpu $(GPU_TESTS)
	$(GPU_PYTHON) -m experiments.benchmark.gpu

# With every dependency at its lowest version. On Linux, that torch brings CUDA: about 6 GB.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python -m pytest -n 2 $(QUICK_TESTS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/python .ci/reference.py
	$(BIN)/zensical build --clean --strict

serve-docs: docs
	$(BIN)/zensical serve

# Fails if the reference differs from the docstrings, or a link is broken.
check-docs: .venv/installed
	$(BIN)/python .ci/reference.py --check
	$(BIN)/zensical build --clean --strict

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev,launchers]"
	touch $@

.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/constraints.txt \
		--editable ".[launchers,sklearn]" pytest pytest-xdist hypothesis polars "scikit-survival>=0.24"
	touch $@
