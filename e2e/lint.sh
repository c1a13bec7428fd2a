#!/usr/bin/env bash
# Every formatter, linter and type checker, and the check for stale generated files.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/packaging/common.sh"
need_packages shellcheck:shellcheck /usr/include/p11-kit-1/p11-kit/pkcs11.h:libp11-kit-dev
verifiers=$(bash e2e/interop/tools.sh)
tracked() { git ls-files --cached --others --exclude-standard -- "$@"; }

step Rust
cargo fmt --all --check
cargo clippy --locked --workspace --all-targets --features keywright-fuzz/engine -- -D warnings
cargo clippy --locked --workspace --test vectors --features keywright-fuzz/engine -- -D warnings
bash e2e/piv-card/tools.sh lint

step Shell
tracked '*.sh' .ci/run | xargs shellcheck --external-sources

step Python
tracked '*.py' | xargs "$verifiers/ruff" check --no-cache
tracked '*.py' | xargs "$verifiers/ruff" format --no-cache --check
"$verifiers/mypy" --strict --cache-dir /dev/null --follow-untyped-imports --allow-untyped-calls \
  e2e/interop e2e/packaging examples/clients examples/application-secrets
"$verifiers/mypy" --strict --cache-dir /dev/null --follow-untyped-imports --allow-untyped-calls \
  --python-executable "$(bash e2e/backends/tools.sh)" e2e/backends

step C
cc -fanalyzer -Wall -Wextra -Werror -I/usr/include/p11-kit-1 -c e2e/backends/vendors.c -o /dev/null

step Go
unformatted=$(tracked '*.go' | xargs gofmt -l)
[[ -z $unformatted ]] || die "gofmt would change: $unformatted"
tracked '*.go' | xargs -n1 dirname | sort -u | while read -r folder; do
  (cd "$folder" && go vet ./*.go)
done

step Java
nimbus=$(bash e2e/consumers/nimbus.sh)
make_scratch
tracked '*.java' | xargs javac -Xlint:all -Werror -d "$scratch" -cp "$nimbus"

step "Generated files, chart and dependencies"
bash e2e/packaging/generate.sh --check
bash e2e/packaging/lint.sh
bash e2e/packaging/deny.sh
