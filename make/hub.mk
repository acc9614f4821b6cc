.PHONY: bench-hub

bench-hub: ## Measure the hub protocol: registering 254 endpoints, and its largest command
	@go test ./sim -run '^$$' -bench '^BenchmarkHub(Registration|RegistrationOnPipes)$$' -benchtime 1x -timeout 30m
	@go test ./sim -run '^$$' -bench '^BenchmarkHubLargest' -benchtime 20x
