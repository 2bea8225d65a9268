//go:build long

package bench

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// often steadies a side whose work takes milliseconds.
func often(s side) side {
	return side{s.name, s.least, func() time.Duration {
		times := make([]time.Duration, 11)
		for i := range times {
			times[i] = s.run()
		}
		return median(times)
	}}
}

func TestCreateVolume(t *testing.T) {
	const size = 100 << 30
	l := newLab(t)
	// A pool is charged a thin volume's whole size, which few disks have to spare.
	disk := fileSystem{dir: t.TempDir(), image: filepath.Join(t.TempDir(), "disk")}
	run(t, "truncate", "--size", fmt.Sprint(2*size), disk.image)
	run(t, "mkfs.ext4", "-q", "-T", "largefile4", "-J", "size=64", disk.image)
	disk = l.looped(disk)
	disk.mount()
	defer disk.unmount()
	l.Config.Pool = filepath.Join(disk.dir, "pool")
	l.Restart()
	defer l.Stop()
	compare(t, "a thin volume of 100 GiB", "", 1,
		often(side{ours, 0, func() time.Duration {
			var v drivertest.Volume
			took := timed(func() {
				v = l.Create(drivertest.Spec{Name: rand.Text(), Size: size, Parameters: map[string]string{"provisioning": "thin"}})
			})
			l.Must(v.Delete())
			return took
		}}),
		often(side{"mkfs.nilfs2", 1, func() time.Duration {
			image := filepath.Join(disk.dir, "image")
			l.Must(errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, size)))
			defer func() { l.Must(os.Remove(image)) }()
			took, _ := run(t, "mkfs.nilfs2", "-q", image)
			return took
		}}))
}

// TestCreateSnapshot leaves a small unsynced write for each snapshot to take in.
func TestCreateSnapshot(t *testing.T) {
	l := newLab(t)
	testenv.Need(t, testenv.Program("btrfs"))
	touch := func(dir string) { l.Must(os.WriteFile(filepath.Join(dir, "new"), []byte(rand.Text()), 0o600)) }
	holding := func(name string, least float64, size int64) side {
		v := l.Mounted(drivertest.Spec{Name: name, Size: size + fileBytes})
		writeFile(t, v.Path("file"), size)
		return often(side{name, least, func() time.Duration {
			touch(v.Target)
			return timed(func() { v.Snapshot(rand.Text()) })
		}})
	}
	fs := l.btrfs(roomy)
	fs.mount()
	defer fs.unmount()
	subvolume := filepath.Join(fs.dir, "data")
	run(t, "btrfs", "subvolume", "create", subvolume)
	writeFile(t, filepath.Join(subvolume, "file"), fileBytes)
	compare(t, "a durable snapshot", "", 1, holding(ours+" 10 GiB", 0, 10*fileBytes), holding(ours+" 1 GiB", 0.9, fileBytes),
		often(side{"btrfs", 1, func() time.Duration {
			touch(subvolume)
			took, _ := run(t, "btrfs", "subvolume", "snapshot", "-r", subvolume, filepath.Join(fs.dir, rand.Text()))
			return took
		}}))
}

func TestRestore(t *testing.T) {
	l := newLab(t)
	v := l.Mounted(drivertest.Spec{Name: "source", Size: roomy})
	plain, copied := filepath.Join(l.Dir, "plain"), filepath.Join(l.Dir, "copy")
	writeFile(t, v.Path("file"), fileBytes)
	writeFile(t, plain, fileBytes)
	snapshot := v.Snapshot("source")
	compare(t, "a writable restore, with a cold cache", "MiB", fileBytes/mib,
		side{ours, 0, func() time.Duration {
			uncache(t, v.Image)
			var restored drivertest.Volume
			took := timed(func() { restored = l.Create(drivertest.Spec{Name: rand.Text(), Size: roomy, From: snapshot}) })
			l.Must(restored.Delete())
			return took
		}},
		side{"cp", 0.8, func() time.Duration {
			uncache(t, plain)
			defer func() { l.Must(os.Remove(copied)) }()
			return timed(func() {
				run(t, "cp", "--reflink=never", plain, copied)
				run(t, "sync", copied)
			})
		}})
}

func TestFsck(t *testing.T) {
	l := newLab(t)
	fs := l.claim(2 * roomy)
	fs.mount()
	populate(t, fs.dir)
	writeFile(t, fs.file(), fileBytes)
	fs.unmount()
	// A new volume's log has not gone round, so its used segments come first.
	image, err := volume.Image(fs.image).OpenInProcess(false)
	must(t, err)
	var used int64
	for s, err := range nilfs.AllSegments(image) {
		must(t, err)
		used += int64(s.Blocks) * 4096
	}
	must(t, image.Close())
	cold := func(name string, least float64, words ...string) side {
		return side{name, least, func() time.Duration {
			uncache(t, fs.image)
			took, _ := run(t, words...)
			return took
		}}
	}
	compare(t, "fsck with all checksums, with a cold cache", "MiB", float64(used/mib),
		cold(ours, 0, l.Config.Executable, "fsck", fs.image),
		cold("dd", 0.8, "dd", "if="+fs.image, "of=/dev/null", "bs=1M", fmt.Sprint("count=", used/mib)))
}
