# From the root of the checkout:
#   conda env create -f environment.yml
#   conda activate smoothed-quantization
#   jupyter-book build --warningiserror .
name: smoothed-quantization
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - pip:
      - --constraint requirements.lock
      - --editable .[book,lab,test]
