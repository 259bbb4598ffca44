# Runs the same script as a contributor does. actionlint checks this file, but it has not yet run on
# GitHub.
name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    # The script installs Debian's packages. This is the image that the Dockerfile builds in.
    container:
      image: rust:1.95-bookworm
      # Some tests kill processes, and an init process clears away their orphans.
      options: --init
    env:
      # Nothing is built twice, so the incremental cache would only fill the disk.
      CARGO_INCREMENTAL: "0"
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          # The script builds the last release from the history.
          fetch-depth: 0
      # Without micromamba, the script skips the chart's tests, cargo-deny and actionlint.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          generate-run-shell: false
      - run: scripts/test --all
