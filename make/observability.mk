JAEGER_MODULE = github.com/jaegertracing/jaeger
JAEGER_VERSION = v1.75.0
JAEGER ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/larch/jaeger-$(JAEGER_VERSION)/jaeger

.PHONY: check-jaeger check-prometheus bench-node

check-jaeger: $(JAEGER) ## Check a message's trace in a real Jaeger, which is built once [JAEGER=path]
	go test ./cmd/larch -run '^TestJaegerShowsTheTrace$$' -count 1 -v -jaeger '$(abspath $(JAEGER))'

# "go install" refuses the module for its replace directive, so it is built where it lies.
$(JAEGER):
	go -C / mod download $(JAEGER_MODULE)@$(JAEGER_VERSION)
	go -C "$$(go env GOMODCACHE)/$(JAEGER_MODULE)@$(JAEGER_VERSION)" build -buildvcs=false -ldflags='-s -w' -o '$(abspath $@)' ./cmd/jaeger

check-prometheus: ## Check the dashboard's queries and the alerts against a real Prometheus
	@command -v prometheus >/dev/null && command -v promtool >/dev/null || { echo "install Debian's prometheus package"; exit 1; }
	go test ./cmd/larch -run '^TestPrometheus' -count 1 -v

bench-node: ## Measure a node: idle cost, reads a second, latency, tracing (12 minutes) [SCALE=0.2]
	@go test ./cmd/larch -run '^$$' -bench '^BenchmarkBudgets$$' -benchtime 1x -timeout 1h -budget-scale $(or $(SCALE),1)
