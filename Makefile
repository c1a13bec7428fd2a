# PROFILE=release builds and runs the optimised binary.
PROFILE ?= debug
export PROFILE
TARGET := $(or $(CARGO_TARGET_DIR),target)/$(PROFILE)
CARGO_FLAGS := --locked --workspace $(if $(filter release,$(PROFILE)),--release)

.NOTPARALLEL:
.PHONY: demo test test-fips test-node test-vault test-vectors up down bench soak fuzz lint generate build tools

demo: up
	@bash e2e/demo.sh

test: build
	@bash e2e/needs.sh faketime:faketime openssl:openssl ssh-keygen:openssh-client \
	  age:age softhsm2-util:softhsm2 swtpm:swtpm tpm2:tpm2-tools \
	  '/usr/lib/*/libtss2-tcti-swtpm.so.0:libtss2-tcti-swtpm0' \
	  '/usr/lib/*/engines-3/gost.so:libengine-gost-openssl'
	@bash e2e/interop/tools.sh >/dev/null
	@bash e2e/backends/tools.sh >/dev/null
	@bash e2e/piv-card/tools.sh >/dev/null
	cargo test $(CARGO_FLAGS)

test-fips: build
	bash e2e/packaging/fips.sh

test-node: build
	bash e2e/node/run.sh

test-vault: build
	bash e2e/backends/hashicorp.sh

# KEYWRIGHT_VECTORS is the folder that holds jose-cookbook/ and ml-dsa/.
test-vectors: build
	cargo test $(CARGO_FLAGS) --test vectors
	cargo test $(CARGO_FLAGS) --test e2e -- --ignored _vectors_

up: build
	@$(TARGET)/keywright-dev up

down:
	@if [ -d .dev ]; then test -x $(TARGET)/keywright-dev || $(MAKE) build; $(TARGET)/keywright-dev down; fi

bench:
	@bash e2e/needs.sh wrk:wrk
	@$(MAKE) build PROFILE=release
	@$(dir $(TARGET))release/keywright-dev bench $(PARTS)

soak:
	@bash e2e/needs.sh faketime:faketime
	@$(MAKE) build PROFILE=release
	@$(dir $(TARGET))release/keywright-dev soak

fuzz:
	bash fuzz/run.sh

lint: build
	bash e2e/lint.sh

generate: build
	bash e2e/packaging/generate.sh

build: tools
	cargo build $(CARGO_FLAGS) $(if $(filter release,$(PROFILE)),--bins,--all-targets)

tools:
	@bash e2e/needs.sh cc:build-essential curl:curl jq:jq pkg-config:pkg-config \
	  /usr/include/tss2/tss2_esys.h:libtss2-dev /usr/include/PCSC/winscard.h:libpcsclite-dev \
	  /usr/include/openssl/evp.h:libssl-dev
	@bash e2e/cluster/tools.sh >/dev/null
