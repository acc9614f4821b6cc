.PHONY: console-check console-screenshots

console-check: ## Type-check the console (Debian: node-typescript)
	tsc --project gateway/console

console-screenshots: ## Retake the pictures in docs/images (Debian: chromium, fonts-roboto-unhinted, pngquant)
	go test ./cmd/larch -count=1 -run '^TestConsoleScreenshots$$' -console-screenshots=$(CURDIR)/docs/images
	pngquant --force --strip --nofs --ext .png 256 docs/images/console*.png
