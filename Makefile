# Each target sets up its own environment under .venvs/, from Python 3.11 or later.
PYTHON ?= python3
DATA ?= data

OPTIONS = -n 2 --dist loadfile $(ARGS)

# $(call pytest,environment,markers). The tests of round-off get XLA's optimisations, which
# the others trade for quick compilation. With ARGS, either run may select no test.
define pytest
	JAXSPSD_TEST_OPTIMISED=1 .venvs/$(1)/bin/pytest -m "precision $(2)" $(OPTIONS) $(MAY_BE_EMPTY)
	.venvs/$(1)/bin/pytest -m "not precision $(2)" $(OPTIONS) $(MAY_BE_EMPTY)
endef
MAY_BE_EMPTY = $(if $(ARGS),|| [ $$? = 5 ])

.PHONY: demo test test-slow test-all test-oldest test-newest fuzz stress lint docs data reproduce clean
.PRECIOUS: .venvs/%/ready

demo: .venvs/examples/ready
	.venvs/examples/bin/python examples/demo.py

test: .venvs/test/ready
	$(call pytest,test,and not slow)

test-slow: .venvs/test/ready
	$(call pytest,test,and slow)

test-all: .venvs/test/ready
	$(call pytest,test)

# All the tests, with every declared dependency at its lower bound.
test-oldest: .venvs/uv/bin/uv
	$(PYTHON) -m venv --clear --without-pip .venvs/oldest
	.venvs/uv/bin/uv pip install --quiet --python .venvs/oldest/bin/python --resolution lowest-direct -e ".[test]"
	$(call pytest,oldest)

# The tests on the newest Python and JAX, whatever JAX the other test dependencies ask for.
# micromamba fetches that Python, unless NEWEST names one.
NEWEST ?= .venvs/python/bin/python
test-newest: .venvs/uv/bin/uv
	command -v $(NEWEST) || micromamba create --quiet --yes -p $(CURDIR)/.venvs/python -c conda-forge python
	$(NEWEST) -m venv --clear --without-pip .venvs/newest
	.venvs/uv/bin/uv pip install --quiet --python .venvs/newest/bin/python -e ".[test]"
	.venvs/uv/bin/uv pip install --quiet --python .venvs/newest/bin/python --upgrade jax
	$(call pytest,newest,and not slow)

# Many more damaged files than `make test` tries.
fuzz: .venvs/test/ready
	JAXSPSD_FUZZ_ROUNDS=1000 .venvs/test/bin/pytest -n 2 tests/storage/test_damage.py

# Random problems against dense algebra, and `fit_gp` on each table in DATA, if that exists.
stress: .venvs/test/ready
	PYTHONPATH=tests .venvs/test/bin/python -m stress.run $(if $(wildcard $(DATA)),--data $(DATA)) $(ARGS)

docs: .venvs/docs/ready
	.venvs/docs/bin/zensical build --clean --strict

# The benchmarks' public data sets, into the folder DATA.
data: .venvs/data/ready
	.venvs/data/bin/python -m benchmarks.fetch $(DATA) $(ARGS)

# With ARGS=--quick, it takes a few minutes.
reproduce: .venvs/benchmarks/ready
	.venvs/benchmarks/bin/python -m benchmarks.paper $(DATA) $(ARGS)

lint: .venvs/lint/ready
	.venvs/lint/bin/ruff check .
	.venvs/lint/bin/ruff format --check .
	.venvs/lint/bin/pyright --pythonpath .venvs/lint/bin/python
	.venvs/lint/bin/lint-imports --no-cache

clean:
	rm -rf .venvs site

.venvs/uv/bin/uv:
	$(PYTHON) -m venv .venvs/uv
	.venvs/uv/bin/pip install --quiet uv

# The stem names an extra of pyproject.toml.
.venvs/%/ready: pyproject.toml | .venvs/uv/bin/uv
	$(PYTHON) -m venv --clear --without-pip .venvs/$*
	.venvs/uv/bin/uv pip install --quiet --compile-bytecode --python .venvs/$*/bin/python -e ".[$*]"
	touch $@
