.PHONY: tdma-seeds tdma-week tdma-compare tdma-timing

tdma-seeds: ## Run the TDMA and loramesher simulations with 25 more seeds each
	go test ./sim -run '^Test(TDMA|Loramesher)' -timeout 1h -tdma-seeds 25

tdma-week: ## Simulate a week of churn with loramesher, over both MACs
	go test ./sim -run '^TestTDMASurvivesChurn$$' -timeout 1h -v -tdma-churn 168h

tdma-compare: ## Compare TDMA with CSMA in the simulator
	go test ./sim -run '^$$' -bench '^BenchmarkTDMAAgainstCSMA$$' -benchtime 1x

tdma-timing: ## Measure slot timing error with every service in its own process (5 minutes)
	go test ./cmd/larch -run '^$$' -bench '^BenchmarkSlotTiming$$' -benchtime 150x -timeout 20m
