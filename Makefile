PYTHON ?= python3
export PYTHON
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet
RANKS ?= $(shell $(BIN)/python -c "from nlceq_hpc.parallel import usable_cores; print(usable_cores())")
# A finished run is shown again, not overwritten: `make run ARGS=--overwrite` solves it anew.
ARGS ?= --resume

# What the system provides, as scripts/system-packages.sh takes it.
BUILD_TOOLS := c++:g++ cc:gcc cmake:cmake ensurepip:python3-venv
IPOPT := ipopt:pkg-config,coinor-libipopt-dev,liblapack-dev,libblas-dev Python.h:python3-dev
TEST_TOOLS := chromium:chromium octave-cli:octave
CLUSTER_TOOLS := munged:munge slurmctld:slurmctld slurmd:slurmd sbatch:slurm-client ip:iproute2 \
	mpirun.openmpi:openmpi-bin pmix:libpmix-dev

.PHONY: run setup docs test test-slow test-cluster lint check-install check-versions

run: setup
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m nlceq_hpc run $(ARGS)

setup: .venv/installed .venv/with-ipopt

.venv/installed: pyproject.toml
	@$(PYTHON) nlceq_hpc/runtime/platforms.py
	@scripts/system-packages.sh $(BUILD_TOOLS) --optional $(IPOPT)
	$(PYTHON) -m venv .venv
	@echo "Installing. Tasmanian builds from source, which takes about three minutes."
	$(PIP) install --editable ".[mpich,test]"
	@touch $@

# Without the system's IPOPT this does nothing, and is tried again the next time.
.venv/with-ipopt: .venv/installed
	@if scripts/system-packages.sh --check $(IPOPT) && scripts/add-ipopt.sh $(BIN)/python; then touch $@; fi

.venv/with-docs: .venv/installed
	$(PIP) install --editable ".[docs]"
	@touch $@

# Any warning, such as a broken link or a page that is not in the menu, is an error.
docs: .venv/with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir .venv/doctrees docs site
	@echo "The manual is at site/index.html"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	@scripts/system-packages.sh $(IPOPT) --optional $(TEST_TOOLS)
	@$(MAKE) --no-print-directory --silent setup
	for ranks in 2 3; do \
		$(BIN)/mpirun -n $$ranks $(BIN)/python -m pytest -q --only-mpi -p no:cacheprovider \
			tests/parallel/test_on_ranks.py tests/methods/test_on_ranks.py || exit 1; \
	done
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -m "not slow and not mpi" \
		--numprocesses $(RANKS) --maxprocesses 8 --dist loadfile

test-slow: setup
	$(BIN)/python -m pytest -m slow

# It needs root, for network namespaces. Some sites' modules set osc=ucx, which forbids shared windows.
test-cluster: setup
	@scripts/system-packages.sh $(CLUSTER_TOOLS)
	for library in "" "MPI4PY_LIBMPI=libmpi.so.40 OMPI_MCA_osc=ucx"; do for check in templates faults; do \
		echo "== $$check, with $${library:-MPICH}"; \
		env $$library PYTHON=$(CURDIR)/$(BIN)/python \
			slurm/private-cluster.sh --hosts 3 slurm/check-$$check.sh || exit 1; \
	done; done

check-install: setup
	scripts/check-install.sh $(CASES)

check-versions: setup
	scripts/check-versions.sh $(CASES)
