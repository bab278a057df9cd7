PYTHON ?= python3
BIN := .venv/bin
RANKS ?= $(shell $(BIN)/python -c "from nlceq_hpc.parallel import usable_cores; print(usable_cores())")
# A finished run is shown again, not overwritten: `make run ARGS=--overwrite` solves it anew.
ARGS ?= --resume

.PHONY: run setup test test-slow lint check-install

run: setup
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m nlceq_hpc run $(ARGS)

setup: .venv/installed

.venv/installed: pyproject.toml
	scripts/system-packages.sh c++:g++ cc:gcc cmake:cmake
	$(PYTHON) -m venv .venv
	@echo "Installing. Tasmanian builds from source, which takes about three minutes."
	$(BIN)/python -m pip install --quiet --editable ".[mpich,test]"
	touch $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	-scripts/system-packages.sh chromium:chromium
	for ranks in 2 3; do \
		$(BIN)/mpirun -n $$ranks $(BIN)/python -m pytest -q --only-mpi -p no:cacheprovider \
			tests/parallel/test_on_ranks.py tests/methods/test_on_ranks.py || exit 1; \
	done
	$(BIN)/python -m pytest -q -m "not slow and not mpi"

test-slow: setup
	$(BIN)/python -m pytest -m slow

check-install: setup
	scripts/check-install.sh $(CASES)
