version: "2"

run:
  build-tags: [bench, guest, modelcheck, packaging, soak]
  allow-parallel-runners: true

linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, mnd, nilerr, nolintlint, revive, unconvert, unparam]
  settings:
    misspell:
      ignore-rules: [behaviour]
    mnd:
      # Twice and half are plain arithmetic.
      ignored-numbers: ["2"]
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      rules:
        pure:
          files:
            - "**/engine/beat/**"
            - "**/engine/consensus/**"
            - "**/engine/core/**"
            - "**/engine/timekeeper/**"
            - "**/engine/wire/**"
            - "!$test"
          deny:
            - { pkg: os, desc: the core does no I/O }
            - { pkg: net, desc: the core does no I/O }
            - { pkg: log, desc: the core does no I/O }
            - { pkg: sync, desc: the core has no goroutines }
            - { pkg: syscall, desc: the core makes no system calls }
            - { pkg: golang.org/x/sys, desc: the core makes no system calls }
            - { pkg: math/rand, desc: randomness is handed in }
            - { pkg: crypto/rand, desc: randomness is handed in }
            - { pkg: github.com/pulseapp/pulseapp/internal/base/hostclock, desc: the time is handed in }
            - { pkg: github.com/pulseapp/pulseapp/phc, desc: the core imports no device }
            - { pkg: github.com/pulseapp/pulseapp/pps, desc: the core imports no device }
            - { pkg: github.com/pulseapp/pulseapp/xdp, desc: the core imports no device }
        base:
          files: ["**/internal/base/**"]
          list-mode: lax
          allow: [github.com/pulseapp/pulseapp/internal/base]
          deny:
            - { pkg: github.com/pulseapp/pulseapp, desc: base imports only base }
        below-the-appliance:
          files: ["**/engine/**", "**/phc/**", "**/pps/**", "**/xdp/**", "**/bpf/**", "**/interval/**"]
          list-mode: lax
          # For their tests, which need namespaces. The rule below keeps it out of the rest.
          allow: [github.com/pulseapp/pulseapp/testlab/segment]
          deny:
            - { pkg: github.com/pulseapp/pulseapp/internal/appliance, desc: imports point down the layers }
            - { pkg: github.com/pulseapp/pulseapp/testlab, desc: imports point down the layers }
        product:
          files: ["$all", "!**/testlab/**", "!**/cmd/**", "!$test"]
          deny:
            - { pkg: github.com/pulseapp/pulseapp/testlab, desc: adversaries and ground truth stay out of the daemon }
            - { pkg: github.com/pulseapp/pulseapp/internal/base/scramble, desc: only tests and the lab scramble }
  exclusions:
    presets: [std-error-handling]
    rules:
      # Every constant in the time layer has a name, a unit and a reason.
      - { linters: [mnd], path-except: ^engine/timekeeper/ }
      - { linters: [mnd], path: _test\.go$ }

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/pulseapp/pulseapp]
