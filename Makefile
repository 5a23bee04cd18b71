# Each target makes the virtual environment that it needs. PYTHON is 3.10 or later.
PYTHON ?= python3
BIN = .venv/bin
SCRIPTS = .ci/run $(wildcard local/*.sh egs/*/*.sh egs/*/local/*.sh benchmarks/*.sh tests/data/*/*.sh kaldi_mllr/sample/*.sh)

.PHONY: demo test lint docs floors

demo: .venv/demo
	$(BIN)/kaldi-mllr demo demo

# The scripts start Python hundreds of times, and it may have been told to keep no bytecode.
test: .venv/test
	$(BIN)/python -m compileall -q kaldi_mllr
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/shellcheck --external-sources $(SCRIPTS)

docs: .venv/demo
	$(BIN)/python docs/make_commands.py >docs/commands.md
	$(BIN)/python docs/make_results.py

floors: .venv-floors/pinned
	.venv-floors/bin/pip install --quiet --editable '.[decode,report]'
	.venv-floors/bin/pytest --quiet tests/api tests/cli/test_decode.py tests/evaluation/test_evaluate.py \
	  tests/io/test_audio.py tests/io/test_readers.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[decode,report]'
	touch $@

.venv/test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ .venv/demo

# The lowest versions that setup.cfg declares. Their wheels exist for Python 3.10 and 3.11.
.venv-floors/pinned: setup.cfg
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/pip install --quiet pytest hypothesis \
	  $$(sed -n '/^install_requires/,/^test/s/^ *\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg)
	touch $@
