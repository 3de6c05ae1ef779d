# make install PYTHON=/path/to/python   chooses the Python that .venv is made from.
# make demo RANKS=4                     chooses the number of MPI ranks.
RANKS ?= 8
VENV_PYTHON := .venv/bin/python

# Open MPI, versions 4 and 5, would refuse more ranks than cores.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

.PHONY: install demo lint test clean

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@python=$$(sh scripts/find_python.sh "$(PYTHON)") && "$$python" scripts/install.py
	@touch $@

demo: install
	.venv/bin/mpirun -n $(RANKS) $(VENV_PYTHON) demos/teki_poisson2d.py

lint: install
	$(VENV_PYTHON) -m ruff check
	$(VENV_PYTHON) -m ruff format --check
	$(VENV_PYTHON) -m mypy

test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(VENV_PYTHON) -m pytest -n 2 --dist loadfile

clean:
	rm -rf .venv build *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
