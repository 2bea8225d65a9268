// Package sanity holds the driver to the unmodified csi-sanity suite.
package sanity

import (
	"path/filepath"
	"testing"

	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"

	"github.com/nilfs-csi/nilfs-csi/internal/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testenv"
)

func TestFUSE(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	run(t, "fuse")
}

// The suite runs once in a process, and the guest is another.
func TestKernel(t *testing.T) {
	if testenv.InVM(t) {
		run(t, "kernel")
	}
}

func run(t *testing.T, backend string) {
	d := drivertest.New(t, testenv.Binary(t), backend).Start()
	config := sanity.NewTestConfig()
	config.Address = d.Config.Endpoint
	config.TargetPath = filepath.Join(d.Dir, "target")
	config.StagingPath = filepath.Join(d.Dir, "staging")
	config.TestVolumeSize = drivertest.Size
	sanity.Test(t, config)
	d.ExpectEmpty()
}
