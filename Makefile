PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest

.PHONY: demo test test-slow test-lowest lint bench clean

demo: $(VENV)/.base
	$(BIN)/fewsense demo $(ARGS)

test: $(VENV)/.test
	$(BIN)/pytest -n 2 -m "not slow" $(ARGS)

# Long real logs, slow peers and whole deployments.
test-slow: $(VENV)/.test
	$(BIN)/pytest -n 2 -m slow $(ARGS)

# With every dependency at the lowest version allowed, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check -c $(LOWEST)/constraints.txt --editable ".[test]"
	$(LOWEST)/bin/pytest -n 2 $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A stamp for each set of extras, so that each target installs only what it needs.
EXTRAS.test := [test,test-fmu]
EXTRAS.lint := [test,lint]
EXTRAS.bench := [test,bench]
$(VENV)/.base $(VENV)/.test $(VENV)/.lint $(VENV)/.bench: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV); the first time takes a minute."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS$(suffix $(@F)))"
	@touch $@
