//go:build long

package faults

import (
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// Flags do not reach the guest, so this always tries every step.
func TestDriverIsKilledAtEachStepUnderTheKernel(t *testing.T) {
	if testenv.InVM(t) {
		killDuring(t, "kernel", mountingCalls, true)
	}
}
