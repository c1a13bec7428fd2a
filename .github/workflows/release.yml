# Pushing a tag such as v0.1.0 publishes the image, the chart and the CLI under this repository.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  names:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.names.outputs.version }}
      image: ${{ steps.names.outputs.image }}
    steps:
      - uses: actions/checkout@v5
      - id: names
        run: |
          source e2e/packaging/common.sh
          version=$(workspace_version)
          [[ $GITHUB_REF_NAME == "v$version" ]] || die "the tag is $GITHUB_REF_NAME, but Cargo.toml says $version"
          grep -qx "appVersion: $version" charts/keywright/Chart.yaml || die "Chart.yaml's appVersion is not $version"
          printf 'version=%s\nimage=ghcr.io/%s\n' "$version" "${GITHUB_REPOSITORY,,}" >>"$GITHUB_OUTPUT"

  build:
    needs: names
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, platform: linux-amd64 }
          - { runner: ubuntu-24.04-arm, platform: linux-arm64 }
          - { runner: macos-15, platform: darwin-arm64 }
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      VERSION: ${{ needs.names.outputs.version }}
      IMAGE: ${{ needs.names.outputs.image }}
      PLATFORM: ${{ matrix.platform }}
    steps:
      - uses: actions/checkout@v5
      - name: Build the image, and take the CLI from it
        if: runner.os == 'Linux'
        env:
          TOKEN: ${{ github.token }}
        run: |
          tag=$IMAGE:$VERSION-$PLATFORM
          fips=$IMAGE:$VERSION-fips-$PLATFORM
          labels=(
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY"
            --label "org.opencontainers.image.revision=$GITHUB_SHA"
            --label "org.opencontainers.image.version=$VERSION"
          )
          docker build --tag "$tag" "${labels[@]}" .
          docker run --rm "$tag" --version
          docker build --tag "$fips" "${labels[@]}" --build-arg FIPS=true .
          docker run --rm "$fips" --version | grep FIPS
          # The CLI must run where the agent's C libraries are not installed.
          docker build --tag cli --target compiled --build-arg FEATURES= .
          docker cp "$(docker create cli):/keywright" keywright
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker push "$tag"
          docker push "$fips"
      - name: Build the CLI
        if: runner.os != 'Linux'
        run: |
          rustup toolchain install stable --profile minimal
          cargo +stable build --locked --release --package keywright
          cp target/release/keywright keywright
      - name: Pack the CLI
        run: |
          ./keywright --version
          ln -s keywright kubectl-keywright
          tar -czf "keywright-$VERSION-$PLATFORM.tar.gz" keywright kubectl-keywright LICENSE -C operator LICENSES.txt
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: keywright-*.tar.gz

  publish:
    needs: [names, build]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      VERSION: ${{ needs.names.outputs.version }}
      IMAGE: ${{ needs.names.outputs.image }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Join the images under one tag
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          for tag in "$IMAGE:$VERSION" "$IMAGE:$VERSION-fips"; do
            docker buildx imagetools create --tag "$tag" "$tag"-linux-{amd64,arm64}
          done
      - name: Publish the chart and the manifests, which name that image
        run: |
          bash e2e/packaging/release.sh "$IMAGE" dist
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/keywright-$VERSION.tgz" "oci://$IMAGE/charts"
      - name: Make the release
        working-directory: dist
        run: |
          sums=$(sha256sum -- *)
          echo "$sums" >SHA256SUMS
          flags=(--verify-tag --generate-notes)
          [[ $VERSION != *-* ]] || flags+=(--prerelease)
          gh release create "$GITHUB_REF_NAME" "${flags[@]}" ./*
