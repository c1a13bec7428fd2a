PROFILE ?= debug
TARGET := $(or $(CARGO_TARGET_DIR),target)/$(PROFILE)
CARGO_FLAGS := --locked --workspace $(if $(filter release,$(PROFILE)),--release)

.PHONY: demo test up down build tools

demo: up
	@bash e2e/demo.sh

test: tools
	cargo build $(CARGO_FLAGS) --all-targets
	cargo test $(CARGO_FLAGS)

up: build
	@$(TARGET)/keywright-dev up

down:
	@if [ -d .dev ]; then $(TARGET)/keywright-dev down; fi

build: tools
	cargo build $(CARGO_FLAGS) --all-targets

tools:
	@bash e2e/cluster/tools.sh >/dev/null
