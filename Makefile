# Every target uses the active Python if it has Firedrake and slepc4py, and otherwise builds them once.
WITH = bash scripts/with-stack.sh
MPIEXEC ?= mpiexec
TESTING = $(WITH) "test plot vtk gadopt hydrogym"

.PHONY: demo test packages lint docs figures bench reproduce

demo:
	@$(WITH) "" python3 demos/burgers_1d.py

test:
	$(TESTING) python3 -m pytest -q -n 2 -m "(parallel[1] or not parallel) and not slow"
	$(TESTING) $(MPIEXEC) -n 2 python3 -m mpi4py -m pytest -q -x -m "parallel[2] and not slow"
	$(TESTING) $(MPIEXEC) -n 3 python3 -m mpi4py -m pytest -q -x -m "parallel[3]"

packages:
	$(TESTING) python3 -m pytest -q -n 2 -rP tests/test_packages.py -m "parallel[1] or not parallel"
	$(TESTING) $(MPIEXEC) -n 2 python3 -m mpi4py -m pytest -q -x tests/test_packages.py -m "parallel[2]"

lint:
	$(WITH) lint python3 -m ruff check .
	$(WITH) lint python3 -m mypy

docs:
	$(WITH) docs python3 -m sphinx -W --keep-going -q -b html docs docs/_build/html

bench:
	$(WITH) "" python3 benchmarks/run.py $(ONLY)

reproduce:
	$(WITH) "plot gadopt" python3 benchmarks/reproduce.py $(ONLY)

figures:
	$(WITH) "plot gadopt" python3 benchmarks/reproduce.py --figures docs/gallery/pictures $(ONLY)
