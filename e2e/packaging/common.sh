# shellcheck shell=bash
# What the packaging and node scripts share. Sourcing it moves to the root of the checkout.
cd "$(dirname "${BASH_SOURCE[0]}")/../.." || exit
root=$PWD
# shellcheck disable=SC2034 # for those who source this
cache=${KEYWRIGHT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keywright}

die() {
  echo "$*" >&2
  exit 1
}

has_micromamba() { command -v micromamba >/dev/null; }

# conda_program PROGRAM PACKAGE=VERSION: prints the path of a program from conda-forge, which is
# installed on first use.
conda_program() (
  prefix=$cache/conda-${2/=/-}
  # Tests ask for a program several times at once.
  mkdir -p "$cache" && exec 9>"$prefix.lock" && flock 9
  if [[ ! -e $prefix/complete ]]; then
    echo "Installing ${2/=/ } from conda-forge into $cache (once; seconds)" >&2
    micromamba create --quiet --yes --prefix "$prefix" --override-channels -c conda-forge "$2" >&2 || exit
    touch "$prefix/complete"
  fi
  echo "$prefix/bin/$1"
)

# Prints the minor versions of Kubernetes that are tested, oldest first.
kubernetes_versions() { grep -o '^1\.[0-9]*' "$root/e2e/cluster/versions"; }

# Prints the path of kubectl, helm or a program of the control plane.
tool() {
  local folder
  folder=$(bash e2e/cluster/tools.sh "$1") || exit
  echo "$folder/$1"
}

# Prints the path of the keywright under test.
keywright_binary() {
  local path=${KEYWRIGHT_BIN:-${CARGO_TARGET_DIR:-target}/${PROFILE:-debug}/keywright}
  [[ -x $path ]] || die "$path is not built; run: cargo build"
  realpath "$path"
}

# Prints the path of the end-to-end tests' program, which it builds.
e2e_binary() {
  cargo test --locked --workspace --no-run --message-format json |
    jq -ers '.[] | select(.target.name == "e2e" and .executable).executable'
}

# run_e2e PROGRAM KEYWRIGHT TEST...: runs these tests with another build of keywright.
run_e2e() {
  KEYWRIGHT_BIN=$2 "$1" --include-ignored --exact "${@:3}" | tee "$scratch/results"
  grep -q "ok. $(($# - 2)) passed" "$scratch/results" || die "a test named in $0 does not exist"
}

# Sets $scratch to a folder that is removed on exit.
make_scratch() {
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
}

# need_packages PROGRAM:PACKAGE...: installs the Debian packages of the missing programs.
# A file's absolute path, which may have wildcards, can stand for a program.
need_packages() {
  local pair missing=()
  for pair; do
    command -v "${pair%:*}" >/dev/null || { [[ $pair == /* ]] && compgen -G "${pair%:*}" >/dev/null; } ||
      missing+=("${pair#*:}")
  done
  [[ ${#missing[@]} == 0 ]] && return
  if [[ $EUID != 0 ]] || ! command -v apt-get >/dev/null; then
    die "Programs are missing. On Debian or Ubuntu: sudo apt-get install ${missing[*]}"
  fi
  apt-get update -qq >&2
  DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2
}

step() { printf '\n== %s (at %ds)\n' "$*" "$SECONDS"; }

workspace_version() { sed -n '/^\[workspace.package\]/,/^$/s/^version = "\(.*\)"/\1/p' Cargo.toml; }
