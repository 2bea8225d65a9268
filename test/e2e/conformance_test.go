//go:build e2e

package e2e

import (
	"flag"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/tools"
)

var focus = flag.String("focus", "", "the tests of the storage suite to run, as a regular expression")

// conformanceLabels leaves out the tests that reach into nodes by ssh, that need
// the cluster to themselves, or that need something other than Kubernetes and the chart.
// Among the slow ones are probes with a second to answer, which an emulated node cannot.
const conformanceLabels = "!Disruptive && !Serial && !Slow && Feature: isSubsetOf {VolumeSnapshotDataSource, volumegroupsnapshot, VolumeAttributesClass}"

// TestConformance runs Kubernetes' external storage suite. Run it with `make conformance`.
func TestConformance(t *testing.T) {
	if os.Getenv(lab.DirEnv) == "" {
		t.Fatal("there is no cluster: run `make conformance`")
	}
	c := driver(t)
	root := c.must(tools.Checkout(t.Context()))
	t.Chdir(root)
	defer keepEvidence(t)
	prepare(t)
	suite := filepath.Join(os.Getenv(lab.ToolsEnv), "conformance.test")
	importSuiteImages(c, suite)
	install(t)

	// The suite takes the paths in a kubeconfig from its working directory.
	kubeconfig := inClusterDir("conformance.kubeconfig")
	c.must("", os.WriteFile(kubeconfig, []byte(c.kubectl("config", "view", "--raw", "--flatten")), 0o600))
	cmd := exec.CommandContext(t.Context(), "ginkgo", "--procs=4", "--no-color", "--silence-skips", "--timeout=4h",
		"--focus=External.Storage.*"+*focus, "--label-filter="+conformanceLabels, "--json-report=conformance.json", "--output-dir="+inClusterDir(""),
		suite, "--", "-kubeconfig="+kubeconfig, "-repo-root="+root, "-storage.testdriver="+filepath.Join(root, "deploy/conformance/driver.yaml"))
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	c.must("", cmd.Run())
}

// importSuiteImages lets this machine's busybox stand in for the images that the storage tests use.
func importSuiteImages(c client, suite string) {
	c.Helper()
	for name := range strings.FieldsSeq(c.must(lab.Command(c.Context(), "", suite, "-list-images"))) {
		image, err := lab.BusyboxImage(c.Context(), name)
		c.must("", err)
		switch program, _, _ := strings.Cut(path.Base(name), ":"); program {
		case "agnhost":
			image.Extra, image.Entrypoint = filepath.Join(os.Getenv(lab.ToolsEnv), program), []string{"/" + program}
		case "busybox", "glibc-dns-testing":
		case "nginx", "pause":
			image.Entrypoint = []string{"sh", "-c", "trap exit TERM; " + idle + " & wait"}
		default:
			continue
		}
		c.must("", importImage(c.T, name, image.Save))
	}
}
