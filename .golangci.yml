version: "2"

run:
  tests: true
  build-tags: [e2e, long]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      # The layers, from the top. Each may import itself and those below it, and
      # only tests may import internal/testutil. docs/architecture.md gives their jobs.
      rules:
        cmd:
          files: ["**/cmd/**", "!$test"]
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi/internal/testutil}]
        driver:
          files: ["**/pkg/driver/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/pkg/driver
            - github.com/nilfs-csi/nilfs-csi/internal/controller
            - github.com/nilfs-csi/nilfs-csi/internal/node
            - github.com/nilfs-csi/nilfs-csi/pkg/snapshotter
            - github.com/nilfs-csi/nilfs-csi/internal/fuse
            - github.com/nilfs-csi/nilfs-csi/internal/cleaner
            - github.com/nilfs-csi/nilfs-csi/internal/pool
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        controller:
          files: ["**/internal/controller/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/controller
            - github.com/nilfs-csi/nilfs-csi/internal/replication/archive
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        node:
          files: ["**/internal/node/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/node
            - github.com/nilfs-csi/nilfs-csi/internal/replication
            - github.com/nilfs-csi/nilfs-csi/pkg/snapshotter
            - github.com/nilfs-csi/nilfs-csi/internal/fuse
            - github.com/nilfs-csi/nilfs-csi/internal/cleaner
            - github.com/nilfs-csi/nilfs-csi/internal/pool
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        snapshotter:
          files: ["**/pkg/snapshotter/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/pkg/snapshotter
            - github.com/nilfs-csi/nilfs-csi/internal/fuse
            - github.com/nilfs-csi/nilfs-csi/internal/cleaner
            - github.com/nilfs-csi/nilfs-csi/internal/pool
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        fuse:
          files: ["**/internal/fuse/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/fuse
            - github.com/nilfs-csi/nilfs-csi/internal/cleaner
            - github.com/nilfs-csi/nilfs-csi/internal/pool
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        replication:
          files: ["**/internal/replication/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/replication
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        cleaner:
          files: ["**/internal/cleaner/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/cleaner
            - github.com/nilfs-csi/nilfs-csi/internal/pool
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        pool:
          files: ["**/internal/pool/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/pool
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        volume:
          files: ["**/internal/volume/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/volume
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        mount:
          files: ["**/internal/mount/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/mount
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        cluster:
          files: ["**/internal/cluster/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/cluster
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        api:
          files: ["**/internal/api/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        browse:
          files: ["**/internal/browse/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/api
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        cli:
          files: ["**/internal/cli/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/nilfs-csi/nilfs-csi}]
          allow:
            - github.com/nilfs-csi/nilfs-csi/internal/cli
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
        engine:
          files: ["**/pkg/nilfs/**", "!$test"]
          allow:
            - $gostd
            - github.com/nilfs-csi/nilfs-csi/pkg/nilfs
            - github.com/hanwen/go-fuse/v2
            - github.com/klauspost/compress
            - golang.org/x
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: '^nilfs\.(OpenImage|Open|Format)$|^kernel\.Open$|^fuse\.Identify$'
          msg: only package volume opens a volume
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
        - name: error-naming
        - name: error-return
        - name: error-strings
        - name: package-comments
        - name: receiver-naming
        - name: unreachable-code
  exclusions:
    rules:
      - linters: [forbidigo]
        path: '^(internal/volume|internal/testutil|pkg/nilfs|test)/|_test\.go$'
      # A Close that can lose data is called for its result, and not deferred alone.
      - linters: [errcheck]
        source: '^\s*defer .*\.Close\(.*\)'

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/nilfs-csi/nilfs-csi

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
