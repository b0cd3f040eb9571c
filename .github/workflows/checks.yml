name: Checks

on:
  push:
    branches: [main]
  pull_request:
  # New releases of Aer and Runtime are not capped, so try the newest every week.
  schedule:
    - cron: "0 5 * * 1"

permissions:
  contents: read

jobs:
  make:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", targets: test-oldest }
          - { python: "3.11", targets: coverage }
          - { python: "3.11", targets: test-providers }
          - { python: "3.13", targets: test }
          - { python: "3.11", targets: lint docs check-install check-tutorials benchmarks-quick }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.targets }}
