# Each target sets up .venv by itself. EXTRAS=ci also installs what the S3, Slurm and manifest tests need.
PYTHON ?= python3
EXTRAS ?= test

.PHONY: demo test lint install

demo: .venv/installed
	.venv/bin/fabdask demo

test: .venv/installed-$(EXTRAS)
	.venv/bin/python -m pytest --numprocesses=2

lint: .venv/installed-ci
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

install: .venv/installed

.venv/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fabdask needs Python 3.11 or later: add PYTHON=/path/to/python")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/installed
