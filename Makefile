# PROFILE=release builds and runs the optimised binary.
PROFILE ?= debug
export PROFILE
TARGET := $(or $(CARGO_TARGET_DIR),target)/$(PROFILE)
CARGO_FLAGS := --locked --workspace $(if $(filter release,$(PROFILE)),--release --exclude keywright-sim)
PROGRAMS := --bin keywright --bin keywright-dev
OLDEST := $(shell grep -om1 '^1\.[0-9]*' e2e/cluster/versions)
# An end-to-end test mostly waits, so several share a core.
export RUST_TEST_THREADS ?= $(shell n=$$(($$(getconf _NPROCESSORS_ONLN) * 3)); echo $$((n < 12 ? n : 12)))

.NOTPARALLEL:
.PHONY: demo test test-versions test-fips test-node test-vault test-vectors test-upgrade test-rust-api test-install
.PHONY: test-clients test-seaweedfs up down bench scale outage soak simulate fuzz
.PHONY: lint generate build programs tools test-tools

demo:
	@echo "[1/4] Getting the system's libraries and a control plane"
	@$(MAKE) --no-print-directory tools
	@echo "[2/4] Compiling Keywright (the first time, about 5 minutes on two cores)"
	@cargo build $(CARGO_FLAGS) $(PROGRAMS)
	@echo "[3/4] Starting a cluster on this machine"
	@$(TARGET)/keywright-dev up
	@echo "[4/4] A key's life"
	@bash e2e/demo.sh

test: build test-tools
	bash e2e/packaging/versions.sh
	cargo test $(CARGO_FLAGS)
	bash e2e/versions.sh $(OLDEST)

# VERSIONS="1.30 1.37" picks some of those in e2e/cluster/versions.
test-versions: build test-tools
	bash e2e/versions.sh $(VERSIONS)

test-fips: build
	bash e2e/packaging/fips.sh

test-node: build
	bash e2e/node/run.sh

test-vault: build
	bash e2e/backends/hashicorp.sh

test-seaweedfs: build
	bash e2e/buckets/tools.sh weed >/dev/null
	cargo test $(CARGO_FLAGS) --test e2e -- --ignored seaweedfs

# One at a time, since Dex's test is about what happens within two seconds.
test-clients: build test-tools
	bash e2e/clients/tools.sh >/dev/null
	bash e2e/consumers/tools.sh >/dev/null
	cargo test $(CARGO_FLAGS) --test e2e -- --ignored --test-threads 1 transit:: files:: consumers::

test-upgrade: build test-tools
	bash e2e/upgrade/run.sh

test-install: build test-tools
	bash e2e/packaging/install.sh

test-rust-api: tools
	bash e2e/upgrade/rust-api.sh

# KEYWRIGHT_VECTORS is the folder that holds jose-cookbook/ and ml-dsa/.
test-vectors: build
	cargo test $(CARGO_FLAGS) --test vectors
	cargo test $(CARGO_FLAGS) --test e2e -- --ignored _vectors_

up: programs
	@$(TARGET)/keywright-dev up
	@folder=$$(bash e2e/cluster/tools.sh helm) && ln -s "$$folder/helm" .dev/bin/helm

down:
	@if [ -d .dev ]; then test -x $(TARGET)/keywright-dev || $(MAKE) programs; $(TARGET)/keywright-dev down; fi

bench:
	@bash e2e/needs.sh wrk:wrk
	@$(MAKE) build PROFILE=release
	@release=$$(PROFILE=release bash e2e/upgrade/build.sh) && \
	  KEYWRIGHT_RELEASE=$$release $(dir $(TARGET))release/keywright-dev bench $(PARTS)

# PAIRS="1000 5000" picks other sizes. The largest takes about 8 GiB.
scale:
	@$(MAKE) build PROFILE=release
	cargo run --locked --profile simulation --package keywright-sim -- --scale $(dir $(TARGET))release/keywright \
	  $(if $(PAIRS),--pairs $(PAIRS))

outage:
	@$(MAKE) build PROFILE=release
	@$(dir $(TARGET))release/keywright-dev outage

soak:
	@bash e2e/needs.sh faketime:faketime
	@$(MAKE) build PROFILE=release
	@$(dir $(TARGET))release/keywright-dev soak

# SEEDS=7 prints that seed's trace, and LOGS=1 the programs' own log lines with it.
simulate:
	@bash e2e/needs.sh cc:build-essential
	cargo run --locked --profile simulation --package keywright-sim -- $(or $(SEEDS),0..200) $(if $(LOGS),--logs) \
	  $(if $(SABOTAGE),--sabotage $(SABOTAGE))

fuzz:
	bash fuzz/run.sh

lint: build
	bash e2e/lint.sh

generate: build
	bash e2e/packaging/generate.sh

build: tools
	cargo build $(CARGO_FLAGS) $(if $(filter release,$(PROFILE)),--bins,--all-targets)

programs: tools
	cargo build $(CARGO_FLAGS) $(PROGRAMS)

test-tools:
	@bash e2e/needs.sh faketime:faketime openssl:openssl ssh-keygen:openssh-client \
	  age:age sqlite3:sqlite3 softhsm2-util:softhsm2 swtpm:swtpm tpm2:tpm2-tools \
	  tinyproxy:tinyproxy-bin microsocks:microsocks strace:strace \
	  '/usr/lib/*/libtss2-tcti-swtpm.so.0:libtss2-tcti-swtpm0' \
	  certutil:libnss3-tools pkcs11-tool:opensc dbus-daemon:dbus-daemon /usr/sbin/tpm2-abrmd:tpm2-abrmd \
	  '/usr/lib/*/pkcs11/libtpm2_pkcs11.so:libtpm2-pkcs11-1' \
	  '/usr/lib/*/libtss2-tcti-tabrmd.so.0:libtss2-tcti-tabrmd0' \
	  /usr/include/p11-kit-1/p11-kit/pkcs11.h:libp11-kit-dev \
	  '/usr/lib/*/engines-3/gost.so:libengine-gost-openssl'
	@bash e2e/cluster/tools.sh helm >/dev/null
	@for program in fake-gcs-server azurite-blob; do bash e2e/buckets/tools.sh $$program >/dev/null || exit; done
	@for part in interop backends piv-card gitops; do bash e2e/$$part/tools.sh >/dev/null || exit; done

tools:
	@bash e2e/needs.sh cc:build-essential curl:curl jq:jq pkg-config:pkg-config \
	  /usr/include/tss2/tss2_esys.h:libtss2-dev /usr/include/PCSC/winscard.h:libpcsclite-dev \
	  /usr/include/openssl/evp.h:libssl-dev
	@bash e2e/cluster/tools.sh >/dev/null
