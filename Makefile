PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench clean

demo: $(VENV)/.base
	$(BIN)/fewsense demo $(ARGS)

test: $(VENV)/.test
	$(BIN)/pytest -n 2 $(ARGS)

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
EXTRAS.test := [test]
EXTRAS.lint := [test,lint]
EXTRAS.bench := [test,bench]
$(VENV)/.base $(VENV)/.test $(VENV)/.lint $(VENV)/.bench: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV); the first time takes a minute."
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS$(suffix $(@F)))"
	@touch $@
