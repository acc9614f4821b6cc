.PHONY: docs

docs: ## Regenerate the table of settings in docs/configuration.md
	go test ./cmd/larch/internal/cli -run '^TestDocsListEverySetting$$' -update-docs
