# Every target first runs scripts/setup, which writes build/python and build/mpiexec.
# ARGS goes to the demo or the benchmark: make demo ARGS="--size 64"
.PHONY: demo test benchmark setup lint test-serial test-parallel test-slow
.NOTPARALLEL:

RUN := build/python
MPIEXEC ?= build/mpiexec
WORKERS ?= auto
PYTEST := $(RUN) -m pytest -q
IN_WORKERS := $(PYTEST) --numprocesses $(WORKERS) --maxprocesses 4 --dist worksteal
ON_RANKS := $(PYTEST) -p no:cacheprovider
QUICK_ON_RANKS := key and not slow
# With more ranks than cores, one that spins while it waits holds up the one that it waits for.
YIELD_WHEN_IDLE := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=16 \
	OMPI_MCA_mpi_yield_when_idle=1

# Processes fill the cores, so threads would only compete with them.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Open MPI otherwise refuses to run as root, as in Docker, or with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

demo:
	@scripts/setup plot
	$(RUN) demos/demo_plate_obstacle.py $(ARGS)

benchmark:
	@scripts/setup plot
	$(RUN) benchmarks/run.py $(ARGS)

test: lint test-serial test-parallel

setup:
	@scripts/setup dev

lint: setup
	$(RUN) -m ruff check
	$(RUN) -m ruff format --check
	$(RUN) -m mypy

test-serial: setup
	$(IN_WORKERS) -m "not slow"

test-parallel: setup
	$(MPIEXEC) -n 2 $(ON_RANKS) -m "$(QUICK_ON_RANKS)"

test-slow: setup
	$(IN_WORKERS) -m "slow"
	$(MPIEXEC) -n 2 $(ON_RANKS) -m "(parallel or key) and not ($(QUICK_ON_RANKS))"
	$(YIELD_WHEN_IDLE) $(MPIEXEC) -n 3 $(ON_RANKS) -m "$(QUICK_ON_RANKS)"
