# A tag such as v0.1.0 builds every package, tries them on real hosts, and drafts a release.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  package:
    runs-on: ubuntu-24.04
    strategy:
      fail-fast: false
      matrix:
        triple:
          - x86_64-unknown-linux-musl
          - aarch64-unknown-linux-musl
          - armv7-unknown-linux-musleabihf
          - x86_64-pc-windows-gnu
          - aarch64-apple-darwin
          - x86_64-apple-darwin
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the crate's version
        if: github.ref_type == 'tag'
        run: grep -Fx "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - name: Install Rust
        run: rustup default "$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)"
      - run: .ci/package --out packages ${{ matrix.triple }}
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.triple }}
          path: packages

  install:
    needs: package
    runs-on: ${{ matrix.host }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { host: ubuntu-24.04, triple: x86_64-unknown-linux-musl }
          - { host: ubuntu-24.04-arm, triple: aarch64-unknown-linux-musl }
          - { host: windows-latest, triple: x86_64-pc-windows-gnu }
          - { host: macos-latest, triple: aarch64-apple-darwin }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: ${{ matrix.triple }}
          path: packages
      - name: Install each package, and repair an image with it
        shell: bash
        run: |
          shopt -s nullglob
          for package in packages/*.whl packages/*.deb packages/dufs-tools-*.tar.gz; do
            .ci/install-check "$package"
          done

  release:
    if: github.ref_type == 'tag'
    needs: install
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: built
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sort -k2 built/*/SHA256SUMS >SHA256SUMS
          rm built/*/SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes built/*/* SHA256SUMS
