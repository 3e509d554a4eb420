name: test

on: [push, pull_request, workflow_dispatch]

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    env:
      CI: "" # skip the tests that need ../shared, PostgreSQL or node-opcua, which .ci/run requires
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install with no compiler, and plan a day
        shell: bash
        run: |
          python -m pip install --only-binary=:all: .
          watermaster plan examples/leaky-town/network.inp --water-price 2 --min-pressure 10 --rounds 1 --out out
      - name: Run the demo
        run: python make.py demo --hours 3 --speed max
      - name: Run the tests
        if: runner.os != 'Windows'
        run: python make.py test
      - name: Run the tests that need no POSIX shell or signals
        if: runner.os == 'Windows'
        env:
          PYTHONUTF8: "1" # for the tests' own files
        run: >
          python make.py test tests/domain tests/hydraulics tests/estimation tests/controllers tests/adapters/tables
          tests/test_portability.py
