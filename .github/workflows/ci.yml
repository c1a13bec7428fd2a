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
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # The last release is built from the history.
      - uses: actions/setup-go@v6
        with:
          go-version-file: e2e/cluster/go.mod
          cache: false
      - uses: actions/cache@v4
        with:
          path: ~/.cache/keywright
          key: tools-${{ hashFiles('e2e/**/go.sum', 'e2e/**/requirements.txt', 'e2e/**/tools.sh') }}
      - run: rustup toolchain install 1.95 --profile minimal -c clippy -c rustfmt && rustup default 1.95
      # Only as root does it install the Debian packages that it lacks.
      - run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" .ci/run
      - name: Let the cache be saved
        run: sudo chown --recursive "$USER" ~/.cache/keywright
