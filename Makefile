# Each target makes its own virtual environment, so a fresh machine needs only Python and make.
PYTHON ?= python3
# Further extras for the tests, as in `make test EXTRAS=cdd,matlab`.
EXTRAS ?=
# `make floors` uses the oldest supported Python: from the PATH, else from pyenv, else the default.
OLDEST := $(shell sed -n 's/^python_requires *= *>= *//p' setup.cfg)
FLOOR_PYTHON ?= $(or \
  $(shell python$(OLDEST) -c 'import sys, ensurepip; print(sys.executable)' 2>/dev/null), \
  $(shell ls "$$(pyenv root 2>/dev/null)"/versions/$(OLDEST).*/bin/python 2>/dev/null | tail -n 1), \
  $(PYTHON))
say_if_not_oldest = $(1) --version | grep -F "Python $(OLDEST)." || echo "Python $(OLDEST) was not \
  found, so it goes untested: the floors run on $$($(1) --version). Install it, and run make clean."

comma := ,
TEST_ENV := .venv/$(subst $(comma),+,test$(if $(EXTRAS),$(comma)$(EXTRAS)))
PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test floors lint docs notebooks bench clean

demo: .venv/base/ready
	.venv/base/bin/python -m setreach

test: $(TEST_ENV)/ready
	$(TEST_ENV)/bin/python $(PYTEST)

# The tests again, with every dependency at the lowest version that setup.cfg allows. Some
# libraries for reading files need a newer Python, so their floors are tested on the default one.
floors: .venv/floors/ready .venv/floors-newer/ready
	@$(call say_if_not_oldest,.venv/floors/bin/python)
	.venv/floors/bin/python $(PYTEST)
	.venv/floors-newer/bin/python $(PYTEST) tests/io

lint: .venv/lint/ready
	.venv/lint/bin/ruff check .
	.venv/lint/bin/ruff format --check .
	.venv/lint/bin/mypy

docs: .venv/docs/ready
	.venv/docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "The manual is at build/docs/index.html"

notebooks: .venv/notebooks/ready
	.venv/notebooks/bin/jupyter lab notebooks

# Drake has wheels for a few platforms only, so its rows are passed over where it will not install.
bench: .venv/bench/ready
	-.venv/bench/bin/python -m pip install --quiet --only-binary :all: drake
	.venv/bench/bin/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv build dist setreach.egg-info

.venv/floors/ready: setup.cfg .ci/floors.py
	@$(call say_if_not_oldest,$(FLOOR_PYTHON))
	$(FLOOR_PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/floors.py > $(@D)/pins.txt
	$(@D)/bin/python -m pip install --quiet --requirement $(@D)/pins.txt --editable .
	touch $@

.venv/floors-newer/ready: setup.cfg .ci/floors.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/floors.py --newer > $(@D)/pins.txt
	$(@D)/bin/python -m pip install --quiet --requirement $(@D)/pins.txt --editable ".[test]"
	touch $@

# Any other environment's folder names its extras, joined by +.
.venv/%/ready: setup.cfg
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$(subst +,$(comma),$*)])"
	touch $@
