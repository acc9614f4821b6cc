ROUNDS ?= 200
SEED ?= 1
SOAK ?= 20m
FUZZTIME ?= 5m

.PHONY: crash soak week wear fuzz race

crash: ## Kill nodes and services under traffic, and account for every message [ROUNDS=200 SEED=1]
	go test ./cmd/larch -run '^TestKillsLoseNothing$$' -count 1 -timeout 3h -v -crash-rounds $(ROUNDS) -crash-seed $(SEED)

soak: ## Run five whole nodes under load in real time, and look for growth [SOAK=20m]
	go test ./cmd/larch -run '^TestSoak$$' -count 1 -timeout 0 -v -soak $(SOAK)

week: ## Simulate a week of churn with each protocol, and look for growth
	go test ./sim -run '^TestChurnGrowsNothing$$' -timeout 3h -v -churn 168h

wear: ## Measure what each of 101 tree nodes writes in an idle day
	go test ./sim -run '^TestIdleDayWear$$' -timeout 3h -v -wear-nodes 101 -wear-time 24h

fuzz: ## Run every fuzz target, one after another [FUZZTIME=5m ONLY=regexp]
	make/fuzz.sh '$(FUZZTIME)' '$(ONLY)'

race: ## Run the tests under the race detector, which needs a C compiler
	CGO_ENABLED=1 go test -race -timeout 1h ./...
