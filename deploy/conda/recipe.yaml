# A recipe in conda-forge's format. From the project's root:
#
#     rattler-build build --recipe deploy/conda/recipe.yaml --channel conda-forge --output-dir ../conda
#
# To submit it, replace `path` by the `url` and `sha256` of a release, and add the project's
# `homepage` and the `recipe-maintainers`.
context:
  version: "0.2.0"
  python_min: "3.11"

package:
  name: dxtreme
  version: ${{ version }}

source:
  path: ../..

build:
  number: 0
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - dxtreme = dxtreme.cli:main

requirements:
  host:
    - python ${{ python_min }}.*
    - hatchling >=1.27
    - pip
  run:
    - python >=${{ python_min }}
    - cf_xarray >=0.10.6
    - cftime >=1.6.4
    - dask-core >=2025.7.0
    - distributed >=2025.7.0
    - filelock >=4.2
    - formulaic >=1.2
    - fsspec >=2025.7.0
    - h5netcdf >=1.6
    - h5py >=3.12
    - jinja2 >=3.1
    - lazy-loader >=0.4
    - matplotlib-base >=3.10
    - netcdf4 >=1.7.2
    - numba >=0.61.2
    - numcodecs >=0.14
    - numpy >=2.1
    - pandas >=2.2.3
    - pint >=0.24.4
    - pooch >=1.8.2
    - pydantic >=2.9
    - pyproj >=3.7
    - rdata >=1.0
    - rich >=13.9
    - scipy >=1.15
    - threadpoolctl >=3.5
    - typer >=0.16
    - xarray >=2025.9.0
    - zarr >=3.1.3

tests:
  - python:
      imports:
        - dxtreme.samples.fetch
        - dxtreme.study.run
      pip_check: true
      python_version: ${{ python_min }}.*
  - script:
      - dxtreme demo

about:
  summary: Statistics of spatial extremes on grids too large for one machine
  license: MIT
  license_file: LICENSE
