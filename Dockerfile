# docker build -t keywright:0.1.0 .
#
# To use a binary that you have built already, put it alone in a folder as `keywright`:
# docker build --build-arg BINARY=prebuilt -f Dockerfile FOLDER

ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
# glibc and root certificates; no shell.
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12:nonroot
ARG BINARY=compiled

FROM ${BUILD_IMAGE} AS compiled
WORKDIR /source
COPY . .
ARG PROFILE=release
RUN cargo install --locked --profile "${PROFILE}" --path operator --root /installed \
    && mv /installed/bin/keywright /keywright

FROM scratch AS prebuilt
COPY keywright /keywright

FROM ${BINARY} AS binary

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="Keywright" \
      org.opencontainers.image.description="Creates, rotates and publishes cryptographic keys in Kubernetes" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=binary /keywright /usr/local/bin/keywright
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/keywright"]
