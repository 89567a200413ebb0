# conda env create -f environment.yml && conda activate dolfinx_vi4
name: dolfinx_vi4
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler
  - make
  - matplotlib-base
  - meshio
  - numba>=0.67,<0.69
  - python-gmsh
  - scipy
  - pip
  - pip:
      - pythoncdt>=2.0.2,<3
      - --editable .
