# conda env create --file environment.yml && conda activate blochtrack
name: blochtrack
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - charset-normalizer>=3.3
  - filelock>=3.13
  - h5py>=3.11
  - hdf5plugin>=5.0
  - matplotlib>=3.9
  - numba>=0.68,<0.69
  - numpy>=2.0
  - pandas>=2.2.2
  - platformdirs>=4.0
  - psutil>=5.9
  - pyarrow>=17
  - pydantic>=2.11
  - pyyaml>=6.0
  - ruamel.yaml>=0.18
  - scipy>=1.14
  - seaborn>=0.13.2
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - typer>=0.17.5
  - uncertainties>=3.2
  - pip
  - pip:
      - snakemake>=9.27,<10
      - --editable .
