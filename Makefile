GOLANGCI_VERSION := 2.15.0
# Debian's own Python: the one that sees python3-thrift, flake8 and mypy.
PYTHON ?= /usr/bin/python3
SEEDS ?= 10000
TRIALS ?= 10
SOAK ?= 10m
CHAOS ?= 1h
SEED ?= 0
OVERLOAD ?= 30s
FUZZTIME ?= 30s
COMPARISONS ?= 20
# Those of conformance/ that compile none of Kubernetes, which takes minutes.
LIGHT_SUITES := ./rig ./compare ./clients

# One set of flags for every step, so that they share what has been compiled.
export CGO_ENABLED := 0
export GOFLAGS += -trimpath

# The steps of `make test` run in order, and its real processes need the machine to themselves.
.NOTPARALLEL:
.PHONY: bench-tool bench bench-costs experiment-ring experiment-ycsb experiment-scaling experiment-recovery experiment-grow
.PHONY: help build windows dist test deps linter lint thrift thrift-check unit e2e bench-failover soak overload fuzz chaos sim
.PHONY: quick mutants model conformance

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-20s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build bin/mrpd, and check that every package builds without cgo
	go build ./...
	go build -o bin/mrpd ./cmd/mrpd

windows: ## Check that the Go client builds for Windows
	GOOS=windows go build ./client ./thrift/...

dist: ## Build archives and .debs in dist/ (make dist PLATFORMS=linux/amd64 VERSION=v1.0.0)
	packaging/dist.sh

test: deps lint thrift-check build windows unit e2e ## Install what is missing, then run every check

# Only here does a test skip what is not installed: `make test` never passes -short.
quick: ## Run the unit tests and a short simulation, with Go alone
	packages=$$(go list ./...) && go test -short $$(echo "$$packages" | grep -Ev "^$$(go list -m)/(test|spec|internal/check/sim)(/|$$)")
	go test ./internal/check/sim -seeds 60

deps: ## Install the system packages that the checks need
	scripts/install-deps.sh

linter:
	@bin/golangci-lint version --short 2>/dev/null | grep -qxF '$(GOLANGCI_VERSION)' || \
		GOBIN='$(CURDIR)/bin' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_VERSION)

lint: deps linter ## Lint the Go and the Python
	bin/golangci-lint run ./...
	go vet ./...
	cd bench && ../bin/golangci-lint run ./... && go vet ./...
	cd conformance && ../bin/golangci-lint run $(LIGHT_SUITES) && go vet $(LIGHT_SUITES)
	PYTHON='$(PYTHON)' scripts/lint-python.sh

thrift: deps ## Regenerate the Go code from the IDL
	thrift/generate.sh

thrift-check: deps ## Check that the generated Go code is current
	scripts/check-thrift.sh

# The simulator has one goroutine for each seed, so the race detector would only slow it.
unit: deps ## Test every package outside test/, with the race detector
	packages=$$(go list ./...) && CGO_ENABLED=1 go test -race $$(echo "$$packages" | grep -Ev "^$$(go list -m)/(test|internal/check/sim)(/|$$)")
	go test ./internal/check/sim
	go -C bench test ./...
	go -C conformance test -count 1 ./compare

e2e: deps ## Test with real processes and containers, one package at a time
	PYTHON='$(PYTHON)' go test -p 1 -count 1 -timeout 30m ./test/...

bench-failover: deps ## Measure the pause when a coordinator fails (make bench-failover TRIALS=20)
	go test ./test -run '^$$' -bench '^BenchmarkFailover$$' -benchtime 1x -timeout 0 -trials $(TRIALS)

soak: deps ## Check that full load causes no failover (make soak SOAK=1h)
	go test ./test -run '^$$' -bench '^BenchmarkSoak$$' -benchtime 1x -timeout 0 -soak $(SOAK)

overload: deps ## Offer a node ten times what it can serve (make overload OVERLOAD=1m)
	go test ./test -run '^$$' -bench '^BenchmarkOverload$$' -benchtime 1x -timeout 0 -overload $(OVERLOAD)

fuzz: ## Fuzz each decoder in turn (make fuzz FUZZTIME=5m)
	scripts/fuzz.sh $(FUZZTIME)

chaos: deps ## Verify the compose cluster while breaking it (make chaos CHAOS=10m SEED=7)
	go test ./test -run '^$$' -bench '^BenchmarkChaos$$' -benchtime 1x -timeout 0 -chaos $(CHAOS) -seed $(SEED)

sim: ## Run a long simulator campaign (make sim SEEDS=100000)
	go test ./internal/check/sim -run TestSeeds -seeds $(SEEDS) -timeout 0

mutants: ## Put each listed bug into the code, and require a test to fail (make mutants ONLY=paxos/sync.go)
	go test ./test/mutants -count 1 -run TestEveryMutantIsKilled -timeout 0 -seeded -only '$(ONLY)'

# `make unit` runs the quick searches.
model: deps ## Check the protocol's models with Spin (see spec/README.md)
	go test ./spec -count 1 -v -all

conformance: deps ## Judge etcd's API by a real etcd, its clients and Kubernetes' tests (make conformance COMPARISONS=100)
	go -C conformance test -count 1 -timeout 0 ./compare -seeds $(COMPARISONS) -calls 1000
	go -C conformance test -count 1 -timeout 2h -p 1 -vet=off ./clients ./kubernetes

# -mod=mod lets bench/go.mod follow the root module's requirements.
bench-tool: deps
	go -C bench build -mod=mod -o ../bin/bench .

bench: bench-tool ## Compare with NATS JetStream and etcd (make bench ARGS='-only sync,put'; ARGS=-h)
	bin/bench compare $(ARGS)

bench-costs: bench-tool ## Measure what merging, idling and regions cost, and memory and disk use
	bin/bench costs $(ARGS)

experiment-ring: bench-tool ## The paper's experiment on one ring
	bin/bench ring $(ARGS)

experiment-ycsb: bench-tool ## The paper's YCSB experiment, beside etcd
	bin/bench ycsb $(ARGS)

experiment-scaling: bench-tool ## The paper's experiments on scaling, and the simulator's
	bin/bench scaling $(ARGS)

experiment-recovery: bench-tool ## The paper's experiment on recovery
	bin/bench recovery $(ARGS)

experiment-grow: bench-tool ## A store that gains partitions under load
	bin/bench grow $(ARGS)
