# Each target makes the virtual environment that it needs. PYTHON is 3.10 or later.
PYTHON ?= python3
BIN = .venv/bin
export PIP_DISABLE_PIP_VERSION_CHECK = 1
SCRIPTS = .ci/run .ci/newest $(wildcard local/*.sh egs/*/*.sh egs/*/local/*.sh benchmarks/*.sh tests/data/*/*.sh kaldi_mllr/sample/*.sh)

.PHONY: demo test lint docs floors newest newest-with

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

# These environments have only the dependencies, and run the package from this folder.
QUICK = -m pytest --quiet -p no:cacheprovider tests/api/test_arguments.py tests/audio/corpus/test_transcripts.py \
  tests/audio/test_audio.py tests/audio/test_sounds.py
DEPENDENCIES = sed -n '/^install_requires/,/^test/s/^ *\([a-z0-9-]*\)>=\([0-9.]*\).*/\1$(1)\2/p' setup.cfg

floors: .venv-floors/pinned
	.venv-floors/bin/python $(QUICK)
	.venv-floors/bin/python -m kaldi_mllr demo .venv-floors/demo >/dev/null

newest:
	@python=$$(.ci/newest $(PYTHON)); \
	if [ -z "$$python" ]; then echo "SKIPPED a newer Python: none is installed, and micromamba brought none."; \
	elif ! $(MAKE) .venv-newest/installed PYTHON="$$python"; then echo "SKIPPED $$python: the dependencies cannot be installed for it."; \
	else $(MAKE) newest-with; fi

newest-with: .venv-newest/installed
	.venv-newest/bin/python --version
	.venv-newest/bin/python $(QUICK) tests/base/test_out_dir.py
	.venv-newest/bin/python -m kaldi_mllr demo .venv-newest/demo >/dev/null

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[decode,report]'
	touch $@

.venv/test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	touch $@ .venv/demo

# The lowest versions that setup.cfg declares. Their wheels exist for Python 3.10 and 3.11.
.venv-floors/pinned: setup.cfg
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/pip install --quiet --no-compile pytest hypothesis soundfile $$($(call DEPENDENCIES,==))
	touch $@

.venv-newest/installed: setup.cfg
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet --no-compile --prefer-binary pytest hypothesis soundfile $$($(call DEPENDENCIES,>=))
	touch $@
