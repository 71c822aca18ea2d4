# Each target sets up its own environment under .venvs/, from Python 3.11 or later.
PYTHON ?= python3

.PHONY: demo test lint clean
.PRECIOUS: .venvs/%/ready

demo: .venvs/examples/ready
	.venvs/examples/bin/python examples/demo.py

test: .venvs/test/ready
	.venvs/test/bin/pytest -n 2 --dist loadfile $(ARGS)

lint: .venvs/lint/ready
	.venvs/lint/bin/ruff check .
	.venvs/lint/bin/ruff format --check .
	.venvs/lint/bin/pyright --pythonpath .venvs/lint/bin/python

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
