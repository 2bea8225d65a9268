package testenv

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
)

const (
	binaryName    = "nilfs-csi"
	binaryPackage = "github.com/nilfs-csi/nilfs-csi/cmd/nilfs-csi"
	buildErrorEnv = "NILFS_TEST_BUILD_ERROR"
)

// Binary gives the path of a static nilfs-csi built from this checkout. Any
// user may run it, and it lasts until the test ends.
func Binary(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "bin")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	install := build
	if inGuest() {
		install = takeFromHost
	}
	if err := errors.Join(os.Chmod(dir, 0o755), install(t.Context(), dir)); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, binaryName)
}

// build goes through the cache, where go build need not link again.
func build(ctx context.Context, dir string) error {
	cache, unlock, err := qemu.LockCache("bin")
	if err != nil {
		return err
	}
	defer unlock()
	cmd := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", filepath.Join(cache, binaryName), binaryPackage)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building %s: %w\n%s", binaryName, err, out)
	}
	return copyBinary(ctx, cache, dir)
}

func takeFromHost(ctx context.Context, dir string) error {
	if failure := os.Getenv(buildErrorEnv); failure != "" {
		return errors.New(failure)
	}
	return copyBinary(ctx, qemu.SharedDir, dir)
}

// copyBinary leaves the writing to another process. A descriptor open for
// writing here could leak into a parallel test's child between its fork and
// its exec, and running the copy would then fail with ETXTBSY.
func copyBinary(ctx context.Context, from, to string) error {
	if out, err := exec.CommandContext(ctx, "install", "-m", "755", filepath.Join(from, binaryName), to).CombinedOutput(); err != nil {
		return fmt.Errorf("copying %s: %w: %s", binaryName, err, out)
	}
	return nil
}
