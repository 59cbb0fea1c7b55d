# From this folder: conda env create
name: opfcert
channels:
  - conda-forge
dependencies:
  - python=3.11
  - make
  - pip
  - pip:
      - --requirement locks/newest.txt
      - --editable .
