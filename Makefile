# Tools are pinned in modules of their own under tools/, and built on first use.
export CGO_ENABLED = 0
BUF = $(shell go -C tools/buf tool -n buf)
LINT = $(shell go -C tools/lint tool -n golangci-lint)

.PHONY: build test lint generate protodeps

build: ## Build bin/larch
	go build -o bin/larch ./cmd/larch

test: ## Run the tests
	go test ./...

lint: protodeps ## Lint the Go code and the schema
	go vet ./...
	$(LINT) run ./...
	cd tools/gen && $(LINT) run ./...
	$(BUF) lint
	$(BUF) format --diff --exit-code proto

generate: protodeps ## Regenerate Go code and OpenAPI from proto/
	$(BUF) format --write proto
	rm -f proto/larch/v1/*.pb.go proto/larch/v1/*.pb.gw.go
	$(BUF) generate

protodeps:
	go -C tools/gen run ./protodeps ../../.cache/protodeps

help: ## List the targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | sort | expand -t 16

include $(wildcard make/*.mk)
