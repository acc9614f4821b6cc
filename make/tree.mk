.PHONY: bench-faults

bench-faults: ## Simulate the tree protocol under loss, failures, churn and fraud, at full size and with more seeds
	LARCH_THOROUGH=1 go test ./sim ./routed/tree -run '^TestTree|^TestMadeUp' -count 1 -timeout 1h -v
