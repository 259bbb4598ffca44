# Builds a release's files from a tag, and attaches them to a draft release. actionlint checks this
# file, but it has not yet run on GitHub.
name: Release

on:
  push:
    tags: ["v*"]
  # A run by hand builds the same files, and makes no draft.
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  packages:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {runner: ubuntu-24.04, target: x86_64-unknown-linux-gnu}
          - {runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu}
          - {runner: macos-15, target: aarch64-apple-darwin}
          - {runner: macos-15-intel, target: x86_64-apple-darwin}
          - {runner: windows-2025, target: x86_64-pc-windows-msvc}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    env:
      TARGET: ${{ matrix.target }}
      RUSTUP_TOOLCHAIN: "1.95"
      # The TLS library's assembly for Windows would otherwise need NASM.
      AWS_LC_SYS_PREBUILT_NASM: "1"
      # So that the command runs without Visual C++'s runtime being installed.
      CARGO_TARGET_X86_64_PC_WINDOWS_MSVC_RUSTFLAGS: -C target-feature=+crt-static
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: pip install -r scripts/dist-requirements.txt
      - run: python scripts/dist.py build "$TARGET"
      - name: Run the demo from the wheel, and from the command
        run: |
          pip install target/dist/*.whl
          for keyfold in keyfold "target/$TARGET/release/keyfold"; do
            "$keyfold" demo --json | jq -e '.accuracy > 0.85'
          done
      - uses: actions/upload-artifact@v4
        with:
          name: dist-${{ matrix.target }}
          path: target/dist

  image:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {runner: ubuntu-24.04, architecture: amd64}
          - {runner: ubuntu-24.04-arm, architecture: arm64}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - id: build
        env:
          ARCHITECTURE: ${{ matrix.architecture }}
        run: |
          docker build -t keyfold .
          version=$(docker run --rm keyfold --version | cut -d ' ' -f 2)
          [ "$GITHUB_REF_TYPE" != tag ] || [ "$GITHUB_REF_NAME" = "v$version" ]
          name=target/dist/keyfold-$version-image-$ARCHITECTURE
          mkdir -p target/dist
          docker tag keyfold "keyfold:$version"
          docker save "keyfold:$version" | gzip >"$name.tar.gz"
          echo "name=$name" >>"$GITHUB_OUTPUT"
      # This lists Debian's packages. The crates are in the bill of the Linux target.
      - uses: anchore/sbom-action@v0
        with:
          image: keyfold:latest
          format: cyclonedx-json
          output-file: ${{ steps.build.outputs.name }}.cdx.json
          upload-artifact: false
          upload-release-assets: false
      - uses: actions/upload-artifact@v4
        with:
          name: dist-image-${{ matrix.architecture }}
          path: target/dist

  release:
    needs: [packages, image]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          pattern: dist-*
          merge-multiple: true
          path: target/dist
      - run: helm package charts/keyfold --destination target/dist
      - run: python3 scripts/dist.py checksums
      - if: github.ref_type == 'tag'
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --notes "See CHANGELOG.md." target/dist/*
