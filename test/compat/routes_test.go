package compat

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// routes lists the aggregated API from the table that the controller serves,
// which it does only in a cluster, and the pages of running programs.
func routes(t *testing.T) (names []string) {
	for op, grant := range kubectlapi.Grants {
		names = append(names, fmt.Sprintf("%s %s needs %s", grant.Method, op.Route("NAMESPACE", "CLAIM"), grant.Verb))
	}
	var query kubectlapi.Query
	for _, field := range reflect.ValueOf(&query).Elem().Fields() {
		if field.Kind() == reflect.String {
			field.SetString("set")
		}
	}
	for name := range query.Values() {
		names = append(names, "query parameter "+name)
	}
	names = append(names, "content type "+kubectlapi.ContentType)

	binary, dir := testenv.Binary(t), t.TempDir()
	names = append(names, pagesOf(t, binary, "standalone", "--pool", dir, "--endpoint", "unix://"+filepath.Join(t.TempDir(), "s"))...)
	return append(names, pagesOf(t, binary, "cleaner", "--pool", dir)...)
}

// pagesOf runs a command, and lists the pages that it serves at its --metrics-address.
func pagesOf(t *testing.T, binary, command string, flags ...string) (names []string) {
	t.Helper()
	address := freeAddress(t)
	cmd := exec.CommandContext(t.Context(), binary, append([]string{command, "--metrics-address", address}, flags...)...)
	cmd.Stderr = t.Output()
	must(t, cmd.Start())
	defer func() {
		_ = cmd.Process.Kill() // fails only if it has ended
		_ = cmd.Wait()         // reports the kill
	}()
	testenv.Eventually(t, drivertest.Patience, command+" listens", func() bool {
		status, _ := get(t, address, "/")
		return status != 0
	})
	for _, path := range []string{"/healthz", "/metrics"} {
		if status, _ := get(t, address, path); status == http.StatusOK {
			names = append(names, fmt.Sprintf("GET %s of nilfs-csi %s", path, command))
		}
	}
	return names
}
