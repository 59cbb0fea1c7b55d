# The dependencies are listed once, in pyproject.toml. From this folder: conda env create
name: opfcert
channels:
  - conda-forge
dependencies:
  - python=3.11
  - make
  - pip
  - pip:
      - --editable .[dev,dask]
