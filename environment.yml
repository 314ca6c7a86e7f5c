# Not tested: see docs/install.md. After `conda env create`, run `pip install --no-deps .` in the checkout.
name: vi-heston
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5
  - numba>=0.61.2
  - numpy>=2.2
  - openpyxl>=3.1,<3.2
  - pandas>=2.2
  - pydantic>=2.10
  - rich>=13.7
  - scipy>=1.13
  - threadpoolctl>=3.5
  - typer>=0.16
  - xarray>=2024.7
  - pip
