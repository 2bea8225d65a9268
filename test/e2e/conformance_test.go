//go:build e2e

package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/tools"
)

var focus = flag.String("focus", "", "the tests of the storage suite to run, as a regular expression")

// conformanceLabels leaves out the tests that reach into nodes by ssh, or that need the cluster to themselves.
// Among the slow ones are probes with a second to answer, which an emulated node cannot.
const conformanceLabels = "!Disruptive && !Serial && !Slow"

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
	defer moveSnapshotController(c, kubeconfig)()
	run := func(name, features string, processes int) {
		cmd := exec.CommandContext(t.Context(), "ginkgo", fmt.Sprint("--procs=", processes), "--no-color", "--silence-skips", "--timeout=4h",
			"--focus=External.Storage.*"+*focus, "--label-filter="+conformanceLabels+" && "+features,
			"--json-report="+name+".json", "--output-dir="+inClusterDir(""),
			suite, "--", "-kubeconfig="+kubeconfig, "-repo-root="+root, "-storage.testdriver="+filepath.Join(root, "deploy/conformance/driver.yaml"))
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		if err := cmd.Run(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	// A group cannot span nodes, and these tests let the scheduler place their StatefulSet.
	c.kubectl("cordon", lab.FUSE.Name)
	run("conformance-groups", "Feature: containsAny volumegroupsnapshot", 2)
	c.kubectl("uncordon", lab.FUSE.Name)
	run("conformance", "Feature: isSubsetOf {VolumeSnapshotDataSource, VolumeAttributesClass}", 4)
}

// moveSnapshotController runs it beside the control plane, as managed clusters do. The suite changes a
// content's policy and deletes its snapshot at once, and an emulated controller may learn of the two in either order.
func moveSnapshotController(c client, kubeconfig string) (moveBack func()) {
	c.Helper()
	const deployment = "deployment/nilfs-csi-snapshot-controller"
	c.kubectl("scale", "--replicas=0", deployment)
	log, err := os.Create(inClusterDir("snapshot-controller.log"))
	c.must("", err)
	cmd := exec.CommandContext(c.Context(), filepath.Join(os.Getenv(lab.ToolsEnv), "snapshot-controller"),
		"--kubeconfig="+kubeconfig, "--feature-gates=CSIVolumeGroupSnapshot=true")
	cmd.Stderr, cmd.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	c.must("", cmd.Start())
	return func() {
		c.must("", cmd.Process.Kill())
		_ = cmd.Wait() // it was killed
		c.must("", log.Close())
		c.kubectl("scale", "--replicas=1", deployment)
	}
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
