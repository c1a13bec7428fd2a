#!/usr/bin/env bash
# Prints the path of Nimbus JOSE+JWT's jar. It is fetched once, outside the checkout.
set -euo pipefail
# shellcheck source=e2e/packaging/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packaging/common.sh"
version=10.5
jar=$cache/nimbus-jose-jwt-$version.jar

need_packages javac:default-jdk-headless mvn:maven
if [[ ! -f $jar ]]; then
  make_scratch
  cd "$scratch"
  mvn --quiet --batch-mode dependency:copy "-Dartifact=com.nimbusds:nimbus-jose-jwt:$version" -DoutputDirectory="$scratch" >&2
  mkdir -p "$cache" && mv "${jar##*/}" "$jar"
fi
echo "$jar"
