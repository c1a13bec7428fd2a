# docker build -t keywright:0.1.0 .
# docker build -t keywright:0.1.0-fips --build-arg FIPS=true .
#
# To use a binary that you have built already, put it alone in a folder as `keywright`:
# docker build --build-arg BINARY=prebuilt -f Dockerfile FOLDER

ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
# glibc, libcrypto and root certificates; no shell.
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot
# Where the agent's C libraries come from: of the same release as the other two.
ARG PACKAGES_IMAGE=docker.io/library/debian:12-slim
ARG BINARY=compiled
# Or an image that has them under /libraries.
ARG LIBRARIES=packaged

FROM ${BUILD_IMAGE} AS compiled
# true: AWS-LC's FIPS module does the cryptography.
ARG FIPS=false
RUN apt-get update && apt-get install -y --no-install-recommends libpcsclite-dev libtss2-dev \
    $([ "${FIPS}" != true ] || echo cmake golang-go perl)
WORKDIR /source
COPY . .
ARG PROFILE=release
# The drivers that link to C libraries.
ARG FEATURES=smartcardhsm,tpm2,yubikey
RUN cargo install --locked --profile "${PROFILE}" --path operator --root /installed \
    --features "${FEATURES}$([ "${FIPS}" != true ] || echo ,fips)" \
    && mv /installed/bin/keywright /keywright \
    && mkdir /licenses && cp operator/LICENSES.txt /licenses

FROM scratch AS prebuilt
COPY keywright /keywright
# Empty: `keywright license` prints them.
WORKDIR /licenses

# The defaults are repeated since Buildah 1.28 would otherwise skip the stages that they name.
FROM ${BINARY:-compiled} AS binary

FROM ${PACKAGES_IMAGE} AS packaged
RUN apt-get update && apt-get install -y --no-install-recommends \
    libpcsclite1 libtss2-esys-3.0.2-0 libtss2-tcti-device0 libtss2-tctildr0 \
    && mkdir /libraries \
    && cp --archive --parents /usr/lib/*/libpcsclite*.so.* /usr/lib/*/libtss2-*.so.* \
    /usr/share/doc/libpcsclite1/copyright /usr/share/doc/libtss2-esys-*/copyright /libraries

FROM ${LIBRARIES:-packaged} AS libraries

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="Keywright" \
      org.opencontainers.image.description="Creates, rotates and publishes cryptographic keys in Kubernetes" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=libraries /libraries/ /
COPY --from=binary /keywright /usr/local/bin/keywright
COPY --from=binary /licenses/ /usr/share/doc/keywright/
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/keywright"]
