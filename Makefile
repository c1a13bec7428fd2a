# PROFILE=release builds and runs the optimised binary.
PROFILE ?= debug
export PROFILE
TARGET := $(or $(CARGO_TARGET_DIR),target)/$(PROFILE)
CARGO_FLAGS := --locked --workspace $(if $(filter release,$(PROFILE)),--release)

.NOTPARALLEL:
.PHONY: demo test test-node test-vectors up down bench lint generate build tools

demo: up
	@bash e2e/demo.sh

test: build
	@bash e2e/needs.sh openssl:openssl ssh-keygen:openssh-client
	@bash e2e/interop/tools.sh >/dev/null
	@bash e2e/backends/tools.sh >/dev/null
	cargo test $(CARGO_FLAGS)

test-node: build
	bash e2e/node/run.sh

# KEYWRIGHT_VECTORS is the folder that holds jose-cookbook/ and ml-dsa/.
test-vectors: build
	cargo test $(CARGO_FLAGS) --test vectors

up: build
	@$(TARGET)/keywright-dev up

down:
	@if [ -d .dev ]; then test -x $(TARGET)/keywright-dev || $(MAKE) build; $(TARGET)/keywright-dev down; fi

bench:
	@$(MAKE) build PROFILE=release
	@$(dir $(TARGET))release/keywright-dev bench

lint: build
	bash e2e/lint.sh

generate: build
	bash e2e/packaging/generate.sh

build: tools
	cargo build $(CARGO_FLAGS) $(if $(filter release,$(PROFILE)),--bins,--all-targets)

tools:
	@bash e2e/needs.sh cc:build-essential curl:curl jq:jq
	@bash e2e/cluster/tools.sh >/dev/null
