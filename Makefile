# Each target sets up its own environment under .venvs/, from Python 3.11 or later.
PYTHON ?= python3

OPTIONS = -n 2 --dist loadfile $(ARGS)

.PHONY: demo test test-all test-oldest lint docs reproduce clean
.PRECIOUS: .venvs/%/ready

demo: .venvs/examples/ready
	.venvs/examples/bin/python examples/demo.py

test: .venvs/test/ready
	.venvs/test/bin/pytest -m "not slow" $(OPTIONS)

test-all: .venvs/test/ready
	.venvs/test/bin/pytest $(OPTIONS)

# All the tests, with every declared dependency at its lower bound.
test-oldest: .venvs/uv/bin/uv
	$(PYTHON) -m venv --clear --without-pip .venvs/oldest
	.venvs/uv/bin/uv pip install --quiet --python .venvs/oldest/bin/python --resolution lowest-direct -e ".[test]"
	.venvs/oldest/bin/pytest $(OPTIONS)

docs: .venvs/docs/ready
	.venvs/docs/bin/mkdocs build

# make reproduce DATA=folder, with ARGS=--quick for a few minutes.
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
