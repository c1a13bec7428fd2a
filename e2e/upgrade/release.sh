# shellcheck shell=bash
# The last release, which the scripts here and the benchmarks compare this checkout with.
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"

release=517c55ca14f58b9808b81915d433471fe90490e6
# What is built from the release is kept here.
# shellcheck disable=SC2034 # for those who source this
release_cache=$cache/release-${release:0:7}

# unpack_release FOLDER [PROFILE]: puts the release's source there, with this checkout's compiled
# dependencies in its target/. They are a copy, because cargo would take the release's crates for
# ours if the two shared a folder.
unpack_release() {
  git cat-file -e "$release^{commit}" 2>/dev/null ||
    die "The release (commit ${release:0:7}) is not in this checkout's history." \
      "In a shallow clone, run: git fetch --unshallow"
  local profile=${2:-debug}
  local compiled=${CARGO_TARGET_DIR:-target}/$profile
  mkdir -p "$1/target/$profile"
  git archive "$release" | tar -x -C "$1"
  if [[ -d $compiled ]]; then
    # The POSIX format keeps fractions of seconds, by which cargo tells what is up to date.
    tar -c -C "$compiled" --format=posix --exclude=./incremental --exclude='*keywright*' . |
      tar -x -C "$1/target/$profile"
  fi
}
