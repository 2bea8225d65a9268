// Package sanity holds the driver to the unmodified csi-sanity suite. The suite
// runs only once in a process, so each test here takes one of its own.
package sanity

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	inBothModes(t, func(t *testing.T) (*drivertest.Driver, string) {
		t.Helper()
		return drivertest.New(t, testenv.Binary(t), "fuse").Start(), ""
	})
}

func TestKernel(t *testing.T) {
	if testenv.InVM(t) {
		inBothModes(t, func(t *testing.T) (*drivertest.Driver, string) {
			t.Helper()
			return drivertest.New(t, testenv.Binary(t), "kernel").Start(), ""
		})
	}
}

func TestThroughController(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	inBothModes(t, func(t *testing.T) (*drivertest.Driver, string) {
		t.Helper()
		rig := clustertest.New(t)
		node := rig.NewNode("node-a", "fuse").Start()
		node.StartFUSEHost(testenv.Binary(t))
		return node.Driver, rig.Config.Endpoint
	})
}

// cannotApply matches the suite's reasons for the skips that docs/csi.md explains.
var cannotApply = regexp.MustCompile(`Controller ?(Unp|P)ublish|SNAPSHOT_ACCESSIBILITY_CONSTRAINTS`)

func inBothModes(t *testing.T, start func(*testing.T) (d *drivertest.Driver, controller string)) {
	const childEnv = "NILFS_TEST_SANITY_CHILD"
	for _, mode := range []string{"mount", "block"} {
		t.Run(mode, func(t *testing.T) {
			if mode == "block" {
				testenv.Need(t, testenv.Loop)
			}
			if os.Getenv(childEnv) != "" {
				d, controller := start(t)
				run(t, d, controller, mode)
				return
			}
			cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$", "-ginkgo.no-color", "-ginkgo.v")
			cmd.Env = append(os.Environ(), childEnv+"=1")
			out, err := cmd.CombinedOutput()
			summary := regexp.MustCompile(`SUCCESS! .*`).Find(out)
			if err != nil || summary == nil {
				t.Fatalf("%v\n%s", err, out)
			}
			t.Logf("%s", summary)
			for _, skip := range regexp.MustCompile(`(?m)^ +\[SKIPPED\] (.*)`).FindAllStringSubmatch(string(out), -1) {
				if reason := skip[1]; !strings.HasPrefix(reason, "in [") && !cannotApply.MatchString(reason) {
					t.Errorf("the suite skipped a test: %s", reason)
				}
			}
		})
	}
}

func run(t *testing.T, d *drivertest.Driver, controller, mode string) {
	config := sanity.NewTestConfig()
	config.Address, config.ControllerAddress = d.Config.Endpoint, controller
	config.TargetPath = filepath.Join(d.Dir, "target")
	config.StagingPath = filepath.Join(d.Dir, "staging")
	config.TestVolumeSize, config.TestVolumeExpandSize = drivertest.Size, 4*drivertest.Size
	config.TestVolumeAccessType = mode
	config.TestVolumeMutableParameters = map[string]string{"history": "1h", "cleanerPolicy": "greedy"}
	if controller != "" {
		config.TestVolumeParameters = drivertest.ClaimParameters()
		config.TestSnapshotParameters = drivertest.SnapshotRequest("", "").GetParameters()
	}
	sanity.Test(t, config)
	d.ExpectEmpty()
}
