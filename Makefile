GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT ?= bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint

# Packages that boot a VM or only compute gain nothing from the race detector,
# which makes them many times slower. Every other package runs under it.
NO_RACE := /test/|/internal/testenv$$|/pkg/nilfs/(check|kernel|ondisk)$$

GO_TEST := go test -json -count=1 -timeout 20m

.PHONY: build test lint deps clean

build:
	CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/...

test: deps
	@go build -o bin/report ./test/report
	@all=$$(go list ./...) || exit; \
	race=-race; \
	if [ "$$(go env CGO_ENABLED)" != 1 ] && [ "$$CI" != true ]; then \
		race=; echo "No race detector: it needs a C compiler."; \
	fi; \
	bin/report \
		"$(GO_TEST) $$race $$(echo "$$all" | grep -Ev '$(NO_RACE)' | xargs)" \
		"$(GO_TEST) $$(echo "$$all" | grep -E '$(NO_RACE)' | xargs)"

lint: $(GOLANGCI_LINT)
	go vet ./...
	$(GOLANGCI_LINT) run ./...

bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint:
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

deps:
	@.ci/install-packages

clean:
	rm -rf bin
