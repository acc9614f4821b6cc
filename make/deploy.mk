ARCHES = amd64 arm64 arm

.PHONY: dist test-compose test-install

dist: ## Write archives and .deb packages to dist/ [VERSION=1.2.0 ARCHES="amd64 arm64 arm"]
	deploy/scripts/dist dist $(ARCHES)

test-compose: ## Build the image, start the compose file and kill each service in mid-traffic (as root)
	deploy/scripts/test-compose

test-install: ## Run the demo from the .deb and from "go install", and check the systemd units
	deploy/scripts/test-install
