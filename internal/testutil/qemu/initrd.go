package qemu

import (
	"bytes"
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// baseModules reach the disks and the shared directories.
var baseModules = []string{"virtio_pci", "virtio_blk", "9pnet_virtio", "9p", "ext4"}

// initrd packs busybox, the modules with all that they depend on, and an init
// that loads them, runs script and powers off.
func (k Kernel) initrd(ctx context.Context, modules []string, script string) ([]byte, error) {
	busybox, err := staticBusybox()
	if err != nil {
		return nil, err
	}
	paths, err := k.modulePaths(ctx, slices.Concat(baseModules, modules))
	if err != nil {
		return nil, err
	}
	var a archive
	a.add("bin", unix.S_IFDIR, nil)
	a.add("bin/busybox", unix.S_IFREG, busybox)
	init := "#!/bin/busybox sh\n/bin/busybox --install -s /bin\n"
	for _, path := range paths {
		module, err := run(ctx, k.root, "xz", "--decompress", "--stdout", "--force", path)
		if err != nil {
			return nil, err
		}
		name := strings.TrimSuffix(filepath.Base(path), ".xz")
		a.add(name, unix.S_IFREG, module)
		// Of several drivers for one checksum, only some suit the processor.
		init += fmt.Sprintf("insmod /%s 2>/dev/null\n", name)
	}
	a.add("script", unix.S_IFREG, []byte(script))
	a.add("init", unix.S_IFREG, []byte(init+"sh -e /script\npoweroff -n -f\n"))
	a.add("TRAILER!!!", 0, nil)
	return a.Bytes(), nil
}

// modulePaths lists module files in the order in which they can be loaded.
func (k Kernel) modulePaths(ctx context.Context, modules []string) ([]string, error) {
	args := []string{"--config", os.DevNull, "--dirname", k.root, "--set-version", k.Version, "--show-depends", "--all"}
	out, err := run(ctx, k.root, "modprobe", append(args, modules...)...)
	if err != nil {
		return nil, err
	}
	var paths []string
	for line := range strings.Lines(string(out)) {
		if path, ok := strings.CutPrefix(strings.TrimSpace(line), "insmod "); ok && !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	return paths, nil
}

func staticBusybox() ([]byte, error) {
	path, err := LookPath("busybox")
	if err != nil {
		return nil, err
	}
	b, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	f, err := elf.NewFile(bytes.NewReader(b))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if f.Section(".interp") != nil {
		return nil, errors.New("busybox needs shared libraries: install busybox-static")
	}
	return b, nil
}

// archive is a cpio archive in the "newc" form.
type archive struct{ bytes.Buffer }

func (a *archive) add(name string, fileType int, data []byte) {
	a.WriteString("070701")
	// Inode, mode, owner, group, links, time, size, four device numbers, name size, checksum.
	for _, field := range []int{a.Len(), fileType | 0o755, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0} {
		fmt.Fprintf(a, "%08x", field)
	}
	for _, part := range [][]byte{[]byte(name + "\x00"), data} {
		a.Write(part)
		a.Write(make([]byte, -a.Len()&3))
	}
}
