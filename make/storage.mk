.PHONY: bench-storage

bench-storage: ## Measure pages and writes with a million stored messages (1 GB of temporary space)
	go test ./routed/internal/archive -run '^$$' -bench Store -benchtime 200x -timeout 30m
