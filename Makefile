GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT ?= bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint

# Packages that boot a VM or only compute gain nothing from the race detector,
# which makes them many times slower. Every other package runs under it.
NO_RACE := /test/(browse|chart|compat|engine/.*|node/.*|sanity|upgrade)$$|/internal/(fuse/host|replication/archive|volume|volume/landmark|testutil/(report|testenv))$$|/pkg/nilfs/(check|diff|gc|kernel|ondisk|internal/bmap)$$

GO_TEST := go test -json -count=1 -timeout 30m

VERSION ?= $(shell sed -n 's/^appVersion: //p' deploy/helm/Chart.yaml)
ARCHES ?= amd64 arm64

.PHONY: build dist test bench soak fuzz lint deps clean generate manifests e2e e2e-up e2e-run e2e-setup conformance

build:
	CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/...

dist: $(ARCHES:%=dist-%)
	cd bin/dist && sha256sum *.tar.gz >SHA256SUMS

dist-%: NAME = nilfs-csi-$(VERSION)-linux-$*
dist-%:
	rm -rf bin/dist/$(NAME)
	CGO_ENABLED=0 GOOS=linux GOARCH=$* go build -trimpath -o bin/dist/$(NAME)/bin/ \
		-ldflags '-s -w -X github.com/nilfs-csi/nilfs-csi/internal/cli.version=$(VERSION)' ./cmd/...
	ln -s kubectl-nilfs bin/dist/$(NAME)/bin/kubectl_complete-nilfs
	cp -r README.md CONTRIBUTING.md deploy docs examples bin/dist/$(NAME)/
	tar --create --gzip --owner=0 --group=0 --numeric-owner --sort=name --directory bin/dist --file bin/dist/$(NAME).tar.gz $(NAME)
	rm -r bin/dist/$(NAME)

test: deps
	@go build -o bin/report ./internal/testutil/report
	@all=$$(go list ./...) || exit; \
	race=-race; \
	if [ "$$(go env CGO_ENABLED)" != 1 ] && [ "$$CI" != true ]; then \
		race=; echo "No race detector: it needs a C compiler."; \
	fi; \
	bin/report \
		"$(GO_TEST) $$race $$(echo "$$all" | grep -Ev '$(NO_RACE)' | xargs)" \
		"$(GO_TEST) $$(echo "$$all" | grep -E '$(NO_RACE)' | xargs)"

# One package at a time, so that each has the machine to itself.
bench: deps
	@.ci/install-packages fuse2fs restic time
	@mkdir -p bin
	@.ci/install-postgresql
	go test -tags long -count=1 -timeout 2h -v ./test/bench -chart $(CURDIR)/bin/figures.svg
	go test -tags long -count=1 -timeout 2h -v -run 'Scale|DroppedTable' ./test/node/faults
	go test -tags long -p 1 -count=1 -timeout 2h -v -run 'Churn|SidecarMemory|Reach' ./test/node/cleaner
	go test -p 1 -run '^$$' -bench . ./pkg/nilfs ./pkg/nilfs/gc ./pkg/nilfs/diff

soak: deps
	@.ci/install-postgresql
	go test ./test/engine/crash -count=1 -timeout 0 -v -run PowerCuts -states 100000
	go test ./test/engine/crash -count=1 -timeout 0 -v -run FailsInTurn -fault-runs 20
	go test -tags long ./test/node/faults -count=1 -timeout 3h -v -run 'KeepsItsCommits|RunsThrough|FromItsArchive|DriverIsKilled' -kills 100 -every-step
	go test -tags long ./test/node/driver -count=1 -timeout 30m -run TestKernel/groupsKeepWriteOrder
	go test -tags long ./test/node/history -count=1 -timeout 1h -run BulkUnderTheKernel
	go test ./internal/replication/archive -count=1 -timeout 1h -run WhateverGoesWrong -seeds 200
	go test -race ./pkg/driver -count=1 -timeout 30m -run AgreeWithAModel -load 5m

# Go fuzzes one target at a time. Unless limited, it can spend all of that time shrinking one input.
FUZZ_TIME ?= 1m
fuzz:
	@grep -rE --include='*_test.go' -o '^func Fuzz\w+' cmd internal pkg | while IFS=': ' read -r file _ name; do \
		go test ./$$(dirname $$file) -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZ_TIME) -fuzzminimizetime 20x || exit; \
	done

lint: $(GOLANGCI_LINT)
	go vet -tags e2e,long ./...
	$(GOLANGCI_LINT) run ./...

bin/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint:
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

# The generated code is committed, so only a change of the .proto needs this.
PROTOC_GEN_GO_GRPC_VERSION := v1.6.2
generate:
	@.ci/install-packages protobuf-compiler libprotobuf-dev
	go build -o bin/ google.golang.org/protobuf/cmd/protoc-gen-go
	GOBIN=$(CURDIR)/bin go install google.golang.org/grpc/cmd/protoc-gen-go-grpc@$(PROTOC_GEN_GO_GRPC_VERSION)
	go mod download github.com/container-storage-interface/spec
	PATH="$(CURDIR)/bin:$$PATH" protoc -I . -I "$$(go list -m -f '{{.Dir}}' github.com/container-storage-interface/spec)" \
		--go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. internal/api/nodeapi/node.proto

manifests:
	go test ./test/chart -count=1 -run TestManifestsMatchChart -update

# RUN picks scenarios, as in `make e2e RUN='examples|power_cut'`.
E2E_TEST = bin/e2e.test -test.v -test.timeout 90m -test.run 'TestCluster/($(RUN))'

e2e: e2e-setup
	bin/cluster run $(E2E_TEST)

e2e-up: e2e-setup
	bin/cluster up

e2e-run: e2e-setup
	bin/cluster exec $(E2E_TEST)

# FOCUS picks the suite's tests by a regular expression.
conformance: e2e-setup
	bin/cluster build agnhost conformance.test ginkgo
	bin/cluster run bin/e2e.test -test.v -test.timeout 4h -test.run TestConformance -focus '$(FOCUS)'

# The release that the scenario upgrade_from_release starts from, and its source.
RELEASE := 5f18780
export E2E_RELEASE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/nilfs-csi/releases/$(RELEASE)

$(E2E_RELEASE):
	@git cat-file -e '$(RELEASE)^{commit}' 2>/dev/null || { \
		echo 'The tests upgrade from commit $(RELEASE), which this checkout lacks. In a shallow clone, run: git fetch --unshallow' >&2; exit 1; }
	rm -rf $@.partial && mkdir -p $@.partial
	git archive $(RELEASE) | tar --extract --directory $@.partial
	mv $@.partial $@

# Nothing can be downloaded from inside the cluster's network namespace.
e2e-setup: $(E2E_RELEASE)
	@.ci/install-packages buildah containernetworking-plugins cryptsetup-bin iproute2 runc sqlite3
	go mod download
	go -C $(E2E_RELEASE) mod download
	$(if $(E2E_SOURCE),go -C '$(E2E_SOURCE)' mod download)
	go build -tags e2e -o bin/cluster ./test/e2e/cluster
	go test -tags e2e -c -o bin/e2e.test ./test/e2e

deps:
	@.ci/install-packages
	@.ci/install-samba
	@.ci/install-seaweedfs
	@.ci/install-apiserver

clean:
	rm -rf bin
