PYTHON ?= python3
BIN := .venv/bin

QUICK_TESTS := tests/reading tests/formulas tests/tables tests/cli tests/report/test_report.py \
	tests/model/test_storage.py tests/model/test_competing.py tests/sweep/test_command.py

.PHONY: demo test test-lowest lint docs serve-docs check-docs

demo: .venv/installed
	$(BIN)/python -m experiments.demo

test: .venv/installed
	$(BIN)/python -m pytest -n 2 --dist worksteal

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
