# Each target makes its own virtual environment, so a fresh machine needs only Python and make.
PYTHON ?= python3
# Further extras for the tests, as in `make test EXTRAS=cdd,matlab`.
EXTRAS ?=

comma := ,
TEST_ENV := .venv/$(subst $(comma),+,test$(if $(EXTRAS),$(comma)$(EXTRAS)))

.PHONY: demo test lint docs notebooks bench clean

demo: .venv/base/ready
	.venv/base/bin/python -m setreach

test: $(TEST_ENV)/ready
	$(TEST_ENV)/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/lint/ready
	.venv/lint/bin/ruff check .
	.venv/lint/bin/ruff format --check .
	.venv/lint/bin/mypy

docs: .venv/docs/ready
	.venv/docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs
	@echo "The manual is at build/docs/index.html"

notebooks: .venv/notebooks+matlab/ready
	.venv/notebooks+matlab/bin/jupyter lab notebooks

bench: .venv/bench/ready
	.venv/bench/bin/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv build dist setreach.egg-info

# An environment's folder names its extras, joined by +.
.venv/%/ready: setup.cfg
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$(subst +,$(comma),$*)])"
	touch $@
