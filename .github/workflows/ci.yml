name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.14"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run

  floors:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          # Torch 2.9 cannot compile a solver, or stand in for a GPU.
          - versions: torch==2.9.1 torchvision==0.24.1
            tests: not gpu and not compile and not one_graph and not inductor and not fake_cuda
          # Its Triton's interpreter fails under NumPy 2.4.
          - versions: torch==2.11.* torchvision==0.26.* numpy==2.3.*
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install --editable ".[dev]" ${{ matrix.versions }}
      - run: python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -k "${{ matrix.tests }}"

  elsewhere:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: python -m pip install --editable ".[dev]"
      - run: python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
