# Each target sets up .venv by itself. EXTRAS=ci also installs what the S3, Slurm and manifest tests need.
PYTHON ?= python3
EXTRAS ?= test

# Two test processes that each spin on two threads would only slow each other.
test test-slow test-all test-lowest: export OPENBLAS_NUM_THREADS = 1
PYTEST = -m pytest --numprocesses=2 --dist=worksteal
# Every kind of input, store, query and page, once. The rest tests fabdask's own logic more than its libraries'.
LOWEST = fabdask tests/formats tests/results tests/modules/test_modules.py tests/readers/test_formats.py \
	tests/readers/test_objects.py tests/readers/test_stores.py tests/analysis/test_correlations.py \
	tests/statistics/test_tails.py tests/report/test_diagnostic_plots.py \
	tests/jobs/test_scale.py tests/jobs/test_web.py tests/jobs/test_isolation.py \
	--deselect tests/jobs/test_scale.py::test_a_cluster_holds_a_bounded_number_of_those_tiles # It takes minutes there.

.PHONY: demo test test-slow test-all test-lowest lint hooks docs install

demo: .venv/installed
	.venv/bin/fabdask demo

test: .venv/installed-$(EXTRAS)
	.venv/bin/python $(PYTEST) -m 'not slow'

test-slow: .venv/installed-$(EXTRAS)
	.venv/bin/python $(PYTEST) -m slow

test-all: .venv/installed-$(EXTRAS)
	.venv/bin/python $(PYTEST)

# Old versions warn of each other, so here only fabdask's own warnings are errors.
test-lowest: .venv/lowest/installed
	.venv/lowest/bin/python $(PYTEST) -m 'not slow' -o filterwarnings=error::fabdask.FabdaskWarning $(LOWEST)

lint: .venv/installed-ci
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/mypy --platform=win32 --cache-dir=.mypy_cache/win32

# From then on, each commit runs the checks of .pre-commit-config.yaml.
hooks: .venv/installed-ci
	.venv/bin/pre-commit install

# The manual as a site, in build/site. It needs no network, and any warning fails it.
docs: .venv/installed-$(if $(filter ci,$(EXTRAS)),ci,docs)
	.venv/bin/python docs/site/build.py build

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

.venv/lowest/installed: pyproject.toml | .venv/bin/python
	.venv/bin/python -m venv --without-pip .venv/lowest
	.venv/bin/python .ci/lowest.py > .venv/lowest/pins.txt
	.venv/bin/python -m pip install --quiet --disable-pip-version-check uv
	.venv/bin/uv pip install --quiet --python .venv/lowest/bin/python \
		--requirement .venv/lowest/pins.txt --editable . hypothesis mpmath networkx pytest pytest-xdist trustme xlsxwriter
	@touch $@
