#!/bin/sh
# rustdoc, with the JSON output that cargo-semver-checks reads. That output is unstable. Allowing
# it for all of cargo would make cargo check every dependency again.
RUSTC_BOOTSTRAP=1 exec rustdoc -Z unstable-options --output-format json \
  --document-private-items --document-hidden-items --cap-lints allow "$@"
