name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    # The tests compile the CUDA kernels, so they need nvcc, though no GPU.
    container: nvidia/cuda:13.0.1-devel-ubuntu24.04
    timeout-minutes: 60
    env:
      DEBIAN_FRONTEND: noninteractive
    steps:
      - run: apt-get update -q && apt-get install -qy git python3-dev python3-venv
      - uses: actions/checkout@v4
      # The install tests clone the checkout, which another user owns.
      - run: git config --global --add safe.directory '*'
      - run: .ci/run
