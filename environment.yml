# An install that needs no root. In this folder:
#     conda env create --file environment.yml && conda activate nlceq
name: nlceq
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.11,<3.15
  - numpy >=2.0,<3
  - scipy >=1.15,<2
  - h5py >=3.11,<4
  - threadpoolctl >=3.5,<4
  - matplotlib-base >=3.9,<4
  - cyipopt >=1.7,<2
  - mpi4py >=4.1,<5
  # To use a site's own MPI in place of this one, see docs/site-install.md.
  - mpich
  # Models are compiled when they are solved, and Tasmanian when it is installed.
  - c-compiler
  - cxx-compiler
  - cmake
  - make
  # Only for Dynare files that run MATLAB code, with model.matlab = "octave":
  # - octave
  - pip
  - pip:
      - .
