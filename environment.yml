# From this folder: conda env create && conda activate opfcert
name: opfcert
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - make
  - pip
  - pip:
      - --requirement locks/newest.txt
      - --editable .
