// Package sanity holds the driver to the unmodified csi-sanity suite. The suite
// runs only once in a process, so each test here takes one of its own.
package sanity

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testenv"
)

func TestFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	run(t, drivertest.New(t, testenv.Binary(t), "fuse").Start(), "")
}

func TestKernel(t *testing.T) {
	if testenv.InVM(t) {
		run(t, drivertest.New(t, testenv.Binary(t), "kernel").Start(), "")
	}
}

func TestThroughController(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	const childEnv = "NILFS_TEST_SANITY_CHILD"
	if os.Getenv(childEnv) == "" {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-ginkgo.no-color")
		cmd.Env = append(os.Environ(), childEnv+"=1")
		out, err := cmd.CombinedOutput()
		t.Logf("%s", out)
		if err != nil {
			t.Fatal(err)
		}
		return
	}
	rig := clustertest.New(t)
	node := rig.NewNode("node-a", "fuse").Start()
	node.StartFUSEHost(testenv.Binary(t))
	run(t, node.Driver, rig.Config.Endpoint)
}

func run(t *testing.T, d *drivertest.Driver, controller string) {
	config := sanity.NewTestConfig()
	config.Address, config.ControllerAddress = d.Config.Endpoint, controller
	config.TargetPath = filepath.Join(d.Dir, "target")
	config.StagingPath = filepath.Join(d.Dir, "staging")
	config.TestVolumeSize, config.TestVolumeExpandSize = drivertest.Size, 4*drivertest.Size
	if controller != "" {
		config.TestVolumeParameters = drivertest.ClaimParameters()
		config.TestSnapshotParameters = drivertest.SnapshotRequest("", "").GetParameters()
	}
	sanity.Test(t, config)
	d.ExpectEmpty()
}
