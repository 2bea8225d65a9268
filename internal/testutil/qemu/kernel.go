// Package qemu boots Debian's kernel under software emulation, for tests.
// It needs neither root nor KVM, and installs nothing on the host.
package qemu

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// Programs lists what this package runs.
var Programs = []string{"qemu-system-x86_64", "busybox", "apt-get", "apt-cache", "dpkg-deb", "depmod", "modprobe", "xz", "mkfs.ext4"}

// Kernel is an unpacked kernel package.
type Kernel struct {
	Version string
	root    string
}

// Image is the path of the file to boot.
func (k Kernel) Image() string { return filepath.Join(k.root, "boot", "vmlinuz-"+k.Version) }

// LockCache gives a directory in the user's cache, and keeps other processes
// out of it until unlock is called.
func LockCache(name string) (dir string, unlock func(), err error) {
	base, err := os.UserCacheDir()
	if err != nil {
		base = filepath.Join(os.TempDir(), fmt.Sprint("cache-", os.Getuid()))
	}
	dir = filepath.Join(base, "nilfs-csi", name)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", nil, err
	}
	unlock = func() { _ = lock.Close() }
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		unlock()
		return "", nil, fmt.Errorf("locking %s: %w", dir, err)
	}
	return dir, unlock, nil
}

// FetchKernel gives Debian's kernel of a series such as "6.12", or the
// release's default for "". The first call downloads it into the user's cache.
func FetchKernel(ctx context.Context, series string) (Kernel, error) {
	if !regexp.MustCompile(`^(\d+\.\d+)?$`).MatchString(series) {
		return Kernel{}, fmt.Errorf("%q is not a kernel series such as 6.12", series)
	}
	dir, unlock, err := LockCache("linux" + series)
	if err != nil {
		return Kernel{}, err
	}
	defer unlock()
	root := filepath.Join(dir, "root")
	if k, err := kernelIn(root); err == nil {
		return k, nil
	}
	// The rename keeps an interrupted attempt from passing for a whole one.
	work := filepath.Join(dir, "partial")
	if err := errors.Join(os.RemoveAll(root), os.RemoveAll(work), os.MkdirAll(filepath.Join(work, "lists", "partial"), 0o755)); err != nil {
		return Kernel{}, err
	}
	defer func() { _ = os.RemoveAll(work) }()
	if err := unpack(ctx, work, series); err != nil {
		return Kernel{}, fmt.Errorf("fetching Debian's kernel: %w", err)
	}
	if err := os.Rename(filepath.Join(work, "root"), root); err != nil {
		return Kernel{}, err
	}
	return kernelIn(root)
}

func kernelIn(root string) (Kernel, error) {
	entries, err := os.ReadDir(filepath.Join(root, "boot"))
	if err != nil {
		return Kernel{}, err
	}
	for _, e := range entries {
		if version, ok := strings.CutPrefix(e.Name(), "vmlinuz-"); ok {
			return Kernel{version, root}, nil
		}
	}
	return Kernel{}, fmt.Errorf("%s holds no kernel", root)
}

func unpack(ctx context.Context, work, series string) error {
	if download(ctx, work, series) != nil {
		// The system's package lists are missing or stale. Private ones need no root.
		private := []string{"-o", "Dir::State::lists=" + filepath.Join(work, "lists"), "-o", "Dir::Cache=" + work}
		_, updateErr := run(ctx, work, "apt-get", append(private, "update")...)
		if err := download(ctx, work, series, private...); err != nil {
			return errors.Join(err, updateErr)
		}
	}
	debs, err := filepath.Glob(filepath.Join(work, "*.deb"))
	if err != nil || len(debs) != 1 {
		return fmt.Errorf("apt-get left %d packages in %s", len(debs), work)
	}
	root := filepath.Join(work, "root")
	if _, err := run(ctx, work, "dpkg-deb", "--extract", debs[0], root); err != nil {
		return err
	}
	// Debian 13 keeps modules under /usr, where depmod does not look.
	if err := os.Symlink("usr/lib", filepath.Join(root, "lib")); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	k, err := kernelIn(root)
	if err != nil {
		return err
	}
	_, err = run(ctx, work, "depmod", "--basedir", root, k.Version)
	return err
}

// download asks the meta-packages, which always name a kernel that is still
// in the archive.
func download(ctx context.Context, dir, series string, options ...string) error {
	prefix := ""
	if series != "" {
		prefix = regexp.QuoteMeta(series + ".")
	}
	wanted := regexp.MustCompile(`Depends: (linux-image-` + prefix + `\d\S*)`)
	for _, meta := range []string{"linux-image-amd64", "linux-image-" + series + "-amd64"} {
		out, err := run(ctx, dir, "apt-cache", append(options, "depends", meta)...)
		if m := wanted.FindSubmatch(out); err == nil && m != nil {
			_, err := run(ctx, dir, "apt-get", append(options, "download", string(m[1]))...)
			return err
		}
	}
	return fmt.Errorf("apt knows no package linux-image-%s*-amd64", series)
}

// LookPath is exec.LookPath, but also finds the programs in sbin that an
// ordinary user's PATH leaves out.
func LookPath(program string) (string, error) {
	path, err := exec.LookPath(program)
	for _, dir := range []string{"/usr/sbin", "/sbin"} {
		if err != nil {
			path, err = exec.LookPath(filepath.Join(dir, program))
		}
	}
	if err != nil {
		return "", fmt.Errorf("%s is not installed", program)
	}
	return path, nil
}

func run(ctx context.Context, dir, program string, args ...string) ([]byte, error) {
	path, err := LookPath(program)
	if err != nil {
		return nil, err
	}
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &unix.SysProcAttr{Pdeathsig: unix.SIGKILL}
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", program, errors.Join(err, ctx.Err()), bytes.TrimSpace(stderr.Bytes()))
	}
	return out, nil
}
