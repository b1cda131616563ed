# Each target makes the venv, and installs the programs that it needs.
PYTHON ?= python3
BIN := .venv/bin
# Most tests wait for nodes more than they compute, so several run at once. JOBS=0 runs them in turn.
JOBS ?= 3
NEED := sh .ci/need
PLT := .venv/otp.plt
ERLANG := $(shell find erlang_src bridge docker examples -name '*.erl' -not -path '*/_build/*' -not -path 'erlang_src/test/*')
TEST_LIBRARIES := ssl.app:erlang-ssl mnesia.app:erlang-mnesia eunit.app:erlang-eunit tools.app:erlang-tools \
	common_test.app:erlang-common-test stdlib.src:erlang-src poolboy.app:erlang-poolboy p1_utils.app:erlang-p1-utils

.PHONY: demo test test-quick test-beam test-browser test-containers lint lint-circles bench build/ebin

demo: .venv/.base
	@$(NEED) erl:erlang-base erlc:erlang-base
	@$(BIN)/ddbridge demo

test: .venv/.test
	@$(NEED) erl:erlang-base erlc:erlang-base elixir:elixir rebar3:rebar3 openssl:openssl $(TEST_LIBRARIES)
	$(BIN)/pytest -n $(JOBS) $(ARGS)

# The part that needs no Erlang and takes under a minute. tests/support/selection.py chooses it.
test-quick: .venv/.test
	$(BIN)/pytest -m quick $(ARGS)

# The part that meets Erlang, for a further run with another OTP as ERL or on PATH. It installs nothing.
test-beam: .venv/.test
	$(BIN)/pytest -n $(JOBS) -m beam $(ARGS)

test-browser: .venv/.test
	@$(NEED) chromium:chromium chromedriver:chromium-driver
	$(BIN)/pytest -m browser $(ARGS)

test-containers: .venv/.test
	@$(NEED) erl:erlang-base erlc:erlang-base
	$(BIN)/pytest -m containers $(ARGS)

bench: .venv/.test
	@$(NEED) erl:erlang-base erlc:erlang-base
	$(BIN)/python -m tests.benchmarks $(ARGS)

lint: .venv/.lint $(PLT) build/ebin lint-circles
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/import_circles.py
	dialyzer --plt $(PLT) -Wunmatched_returns -Werror_handling build/ebin

lint-circles: build/ebin
	@$(NEED) tools.app:erlang-tools
	escript .ci/circles.escript build/ebin

# OTP 29 warns of the old `catch`, which earlier releases do not.
build/ebin:
	@$(NEED) erl:erlang-base erlc:erlang-base
	rm -rf $@ && mkdir -p $@
	erlc -o $@ erlang_src/src/ddbridge_transform.erl
	@erlc -Werror +warn_missing_spec_all +nowarn_deprecated_catch +debug_info -pa $@ -o $@ $(ERLANG)

$(PLT): | $(BIN)/python
	@$(NEED) erl:erlang-base dialyzer:erlang-dialyzer
	dialyzer --quiet --build_plt --output_plt $@ -Wno_unknown --apps erts kernel stdlib 2>/dev/null \
		|| dialyzer --quiet --build_plt --output_plt $@ --apps erts kernel stdlib

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "ddbridge needs Python 3.11 or later; try: make PYTHON=python3.11" >&2; exit 2; }
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || $(NEED) ensurepip:python3-venv
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable . && touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]' && touch $@ .venv/.base
