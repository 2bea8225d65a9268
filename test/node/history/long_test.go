//go:build long

package history

import (
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestBulkUnderTheKernel(t *testing.T) {
	if testenv.InVM(t) {
		run(t, "kernel", bulky)
	}
}
