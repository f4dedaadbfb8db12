# `make help` lists the targets. Given Go, each builds or fetches what it needs.

# sudo often drops Go from the path.
export PATH := $(PATH):/usr/local/go/bin
# The same flags everywhere, so that all targets share one build cache.
export CGO_ENABLED := 0
export GOFLAGS := $(shell PATH="$(PATH)" go env GOFLAGS) -trimpath

TAGS     := bench,guest,modelcheck,packaging,soak
LINT     := .cache/bin/golangci-lint
APIDIFF  := .cache/bin/apidiff
FUZZTIME ?= 10m
SEED     ?= 1

.PHONY: build demo test test-short lint api model-check soak lab-soak guest-test igb-test bench figures fuzz generate package package-test install clean help

build: ## build bin/pulseapp
	go build -o bin/pulseapp ./cmd/pulseapp

demo: build ## four nodes, one of them lying, in namespaces (root)
	bin/pulseapp lab --demo --transport xdp

# The packages that run in real time come last, and alone.
LIVE := ./testlab ./testlab/consumers ./testlab/segment ./xdp
test: ## all the quick tests; without root, those that need it are skipped
	go test $$(go list ./... | grep -vxF "$$(go list $(LIVE))")
	go test -count=1 $(LIVE)

test-short: ## every package in under a minute: long cases shrink or are skipped
	go test -short ./...

lint: $(LINT) ## type checks and golangci-lint, tests included
	go build ./...
	go vet -tags $(TAGS) ./...
	$(LINT) run
	.ci/import-rules $(LINT)

$(LINT):
	GOBIN=$(CURDIR)/$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

api: $(APIDIFF) ## check that the Go API of the release is kept
	.ci/api $(APIDIFF)

$(APIDIFF):
	GOBIN=$(CURDIR)/$(@D) go install golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5

model-check: ## every behaviour of four nodes with a liar, layer by layer (needs Debian's spin and gcc)
	@command -v spin >/dev/null && command -v gcc >/dev/null || \
		{ echo 'model-check needs Spin and a C compiler: sudo apt-get install spin gcc libc6-dev' >&2; exit 1; }
	go test -tags modelcheck -count=1 -timeout 15m -v -run ModelCheck ./testlab/modelcheck ./engine/consensus

soak: ## tens of thousands of simulated runs; RUNS=100000 SEED=1 makes only the beat's hostile ones
ifdef RUNS
	go test -tags soak -count=1 -timeout 0 -v -run SoakBeatRecoversFromAnyState ./testlab/sim -runs $(RUNS) -seed $(SEED)
else
	go test -tags soak -count=1 -timeout 6h -v -run Soak ./testlab/sim -seed $(SEED)
	go test -tags soak -count=1 -timeout 1h -v -run Soak ./engine/beat
	go test -tags soak -count=1 -timeout 1h ./engine/consensus
endif

lab-soak: ## every attack and recovery in the lab, and 30 minutes of chaos (root)
	go test -tags soak -count=1 -timeout 2h -v -run TestSoakLab ./testlab

guest-test: ## the real PTP ioctls, under QEMU; GUEST_KERNELS=6.12 picks one kernel
	go test -tags guest -count=1 -timeout 20m -v -run TestGuest ./testlab/guest

igb-test: ## the kernel's igb driver on emulated cards, under QEMU 10 from Debian's backports
	go test -tags guest -count=1 -timeout 20m -v -run TestIGB ./testlab/guest

bench: ## the core's speed; then round trip, precision and cost beside ptp4l and chronyd (root)
	go test -run '^$$' -bench 'Frame|SimScrambled|Now' -cpu 1 ./engine/core ./testlab/sim ./interval
	go run ./testlab/bench

figures: ## measure and draw docs/figures
	go run ./testlab/figures

fuzz: ## every fuzz target, for FUZZTIME each
	@grep -rHoP --include='*_test.go' '^func \KFuzz\w+' engine internal testlab | while IFS=: read -r file target; do \
		go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) "./$${file%/*}" || exit 1; \
	done

generate: ## rebuild the XDP program (needs clang and libbpf-dev)
	go generate ./bpf

package: ## static binaries and .debs for amd64 and arm64, in dist/
	packaging/package.sh

package-test: ## build, unpack and run a .deb (root)
	go test -tags packaging -count=1 ./packaging

install: ## install the binary, unit, manual and completion; takes PREFIX and DESTDIR
	packaging/install.sh

clean: ## remove what the other targets made or fetched
	rm -rf bin dist .cache

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14
