# shellcheck shell=bash
# shellcheck disable=SC2034 # for those who source this
# The test cluster's addresses, by IP family. FAMILIES names the families that it has, and the
# first is that of a pod's or a Service's first address.

IFS=, read -r -a families <<<"${FAMILIES:=6,4}"
declare -A control_plane=([4]=10.200.0.1 [6]=fd00:200::1)
declare -A node=([4]=10.200.0.2 [6]=fd00:200::2)
declare -A prefix=([4]=24 [6]=64)
declare -A pod_range=([4]=10.201.0.0/24 [6]=fd00:201::/64)
declare -A service_range=([4]=10.96.0.0/16 [6]=fd00:96::/112)
declare -A api_service=([4]=10.96.0.1 [6]=fd00:96::1)

# each TABLE: its entries for the cluster's families, with commas between.
each() {
  local -n table=$1
  local family entries=() IFS=,
  for family in "${families[@]}"; do entries+=("${table[$family]}"); done
  echo "${entries[*]}"
}

# An address as it stands in a URL.
bracketed() { if [[ $1 == *:* ]]; then echo "[$1]"; else echo "$1"; fi; }
