package compat

import (
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const (
	module   = "github.com/nilfs-csi/nilfs-csi"
	checkout = "../.."
)

var (
	newBaseline = flag.String("write", "", "first add a baseline of this `name`")

	must = testenv.Must
)

// buildEnv is that of the released programs.
func buildEnv() []string { return append(os.Environ(), "CGO_ENABLED=0") }

// writeBaseline adds a file to the baseline that -write names. It replaces none.
func writeBaseline(t *testing.T, file string, content []byte) {
	t.Helper()
	dir := filepath.Join("testdata", *newBaseline)
	must(t, os.MkdirAll(dir, 0o755))
	f, err := os.OpenFile(filepath.Join(dir, file), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	must(t, err)
	_, err = f.Write(content)
	must(t, errors.Join(err, f.Close()))
}

// baselines gives the content of a file for each release that has it.
func baselines(t *testing.T, file string) map[string][]byte {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join("testdata", "*", file))
	if must(t, err); len(paths) == 0 {
		t.Fatalf("no baseline has %s", file)
	}
	byRelease := map[string][]byte{}
	for _, path := range paths {
		byRelease[filepath.Base(filepath.Dir(path))], err = os.ReadFile(path)
		must(t, err)
	}
	return byRelease
}

// run gives the standard output of a program.
func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env, cmd.Stderr = buildEnv(), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, &stderr)
	}
	return string(out)
}
