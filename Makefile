# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Many tests start a new interpreter, which is slow without cached bytecode.
PYTEST = PYTHONDONTWRITEBYTECODE= $(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: help demo test test-slow lint docs serve figures benchmarks

help:
	@echo "make demo        find the modes of the sample, forecast an index, and draw both in demo/"
	@echo "make test        run the tests of the library and the command"
	@echo "make test-slow   run those of real files, clusters, figures and the manual"
	@echo "make lint        run ruff and mypy"
	@echo "make docs        build the manual in site/"
	@echo "make serve       show the manual, with search, at http://127.0.0.1:8000"
	@echo "make figures     run the manual and the notebooks, and write their images and outputs again"
	@echo "make benchmarks  time xmfactor beside other libraries"

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

# mypy checks calls into the optional libraries only if they are installed.
lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

serve: $(VENV)/has-docs
	$(BIN)/mkdocs serve

figures: $(VENV)/has-maps $(VENV)/has-distributed
	$(ONE_THREAD) $(BIN)/python ci/make_figures.py

benchmarks: $(VENV)/has-peers $(VENV)/has-distributed $(VENV)/has-zarr
	$(BIN)/python benchmarks/speed.py

$(BIN)/pip:
	@bash ci/make_venv.sh "$(PYTHON)" "$(VENV)"

# One marker for each extra, so that it is installed again only when pyproject.toml changes.
$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing xmfactor[$*] in $(VENV)"
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
