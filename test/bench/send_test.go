//go:build long

package bench

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const changedBlocks = fileBytes / 4096 / 100

func populate(t *testing.T, dir string) {
	f, err := os.Create(filepath.Join(dir, "large"))
	must(t, err)
	_, err = io.CopyN(f, noise(), fileBytes)
	must(t, errors.Join(err, f.Close()))
	for i := range 10_000 {
		sub := filepath.Join(dir, fmt.Sprint(i/100))
		must(t, errors.Join(os.MkdirAll(sub, 0o755), os.WriteFile(filepath.Join(sub, fmt.Sprint(i)), fmt.Append(nil, i), 0o600)))
	}
}

func change(t *testing.T, dir string, seed byte) {
	f, err := os.OpenFile(filepath.Join(dir, "large"), os.O_WRONLY, 0)
	must(t, err)
	source := rand.NewChaCha8([32]byte{seed})
	for _, block := range rand.New(source).Perm(fileBytes / 4096)[:changedBlocks] {
		_, err := io.CopyN(io.NewOffsetWriter(f, int64(block)*4096), source, 4096)
		must(t, err)
	}
	must(t, errors.Join(f.Sync(), f.Close()))
}

// TestIncrementalSend has every tool read a mounted volume whose pages, and
// whose image's, are out of the cache.
func TestIncrementalSend(t *testing.T) {
	testenv.Need(t, testenv.FUSE, testenv.Loop, testenv.Program("btrfs"), testenv.Program("rsync"))
	binary, dir := testenv.Binary(t), t.TempDir()
	at := func(name string) string { return filepath.Join(dir, name) }
	must(t, errors.Join(os.Mkdir(at("nilfs"), 0o755), os.Mkdir(at("btrfs"), 0o755)))

	run(t, binary, "mkfs", at("nilfs.img"), "--size=3Gi")
	server := exec.Command(binary, "mount", at("nilfs.img"), at("nilfs")) //nolint:noctx // ended below
	ready, err := server.StderrPipe()
	must(t, errors.Join(err, server.Start()))
	t.Cleanup(func() { must(t, errors.Join(server.Process.Signal(syscall.SIGTERM), server.Wait())) })
	_, err = ready.Read(make([]byte, 1))
	must(t, err)
	snapshot := func() string {
		out, err := exec.CommandContext(t.Context(), binary, "mkcp", "-s", at("nilfs")).Output()
		must(t, err)
		return "cp:" + string(out[:len(out)-1])
	}
	populate(t, at("nilfs"))
	from := snapshot()
	change(t, at("nilfs"), 1)
	to := snapshot()

	run(t, "truncate", "--size=3G", at("btrfs.img"))
	run(t, "mkfs.btrfs", "--quiet", at("btrfs.img"))
	mountBtrfs := func() { run(t, "mount", "-o", "loop", at("btrfs.img"), at("btrfs")) }
	mountBtrfs()
	t.Cleanup(func() { run(t, "umount", at("btrfs")) })
	run(t, "btrfs", "subvolume", "create", at("btrfs/v"))
	populate(t, at("btrfs/v"))
	run(t, "btrfs", "subvolume", "snapshot", "-r", at("btrfs/v"), at("btrfs/a"))
	change(t, at("btrfs/v"), 1)
	run(t, "btrfs", "subvolume", "snapshot", "-r", at("btrfs/v"), at("btrfs/b"))

	// Each of these would otherwise find in memory what the one before has read.
	sizes := map[string]int64{}
	tool := func(name string, least float64, words ...string) side {
		return side{name, least, func() (took time.Duration) {
			run(t, "umount", at("btrfs"))
			uncache(t, at("btrfs.img"), at("nilfs.img"))
			mountBtrfs()
			took, sizes[name] = run(t, words...)
			return took
		}}
	}
	compare(t, "incremental send", "", 1,
		tool(ours, 0, binary, "send", at("nilfs"), "--from", from, "--at", to),
		tool("btrfs send", 2, "btrfs", "--quiet", "send", "-p", at("btrfs/a"), at("btrfs/b")),
		// By default rsync passes over a file that was changed within the same second.
		tool("rsync", 10, "rsync", "--archive", "--modify-window=-1", "--no-whole-file", "--only-write-batch="+at("batch"), at("btrfs/b")+"/", at("btrfs/a")+"/"))
	batch, err := os.Stat(at("batch"))
	must(t, err)
	sizes["rsync"] = batch.Size()
	for name, size := range sizes {
		t.Logf("%s gives %.3f times the changed bytes", name, float64(size)/changedBlocks/4096)
		if size < changedBlocks*4096 {
			t.Errorf("%s has missed changes", name)
		}
	}
	if sizes[ours] > changedBlocks*4096*105/100 {
		t.Error("the stream is more than 1.05 times the changed bytes")
	}
}

func TestStreamMemory(t *testing.T) {
	testenv.Need(t, testenv.Program("/usr/bin/time"))
	binary := testenv.Binary(t)
	for name, fill := range map[string]func(*nilfs.Tree) error{
		"10 GiB": func(tree *nilfs.Tree) error {
			a, err := tree.Create(nilfs.RootIno, "large", nilfs.NewFile{Mode: ondisk.ModeRegular})
			chunk := make([]byte, 1<<20)
			_, _ = noise().Read(chunk)
			for off := int64(0); err == nil && off < 10<<30; off += int64(len(chunk)) {
				for i := 0; i < len(chunk); i += 4096 { // no block repeats
					copy(chunk[i:], fmt.Sprint(off))
				}
				_, err = tree.WriteAt(a.Ino, chunk, off)
			}
			return err
		},
		"a million files in one directory": func(tree *nilfs.Tree) (err error) {
			for i := 0; err == nil && i < 1_000_000; i++ {
				_, err = tree.Create(nilfs.RootIno, fmt.Sprint(i), nilfs.NewFile{Mode: ondisk.ModeRegular})
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			source, copied := filepath.Join(t.TempDir(), "a.img"), filepath.Join(t.TempDir(), "b.img")
			_, err := volume.Image(source).Format(12<<30, nilfs.FormatOptions{})
			must(t, err)
			image, err := nilfs.OpenImage(source, nilfs.ReadWrite)
			must(t, err)
			v, err := nilfs.Open(image, nilfs.Options{Manual: true})
			must(t, err)
			must(t, errors.Join(fill(v.Present()), v.Close(), image.Close()))

			// GNU time starts each side, since a child inherits this process's own peak.
			report := filepath.Join(t.TempDir(), "peaks")
			run(t, "bash", "-o", "pipefail", "-c", `peak() { /usr/bin/time -ao "$0" -f %M "$@"; }; peak "$1" send "$2" | peak "$1" receive "$3"`,
				report, binary, source, copied)
			text, err := os.ReadFile(report)
			must(t, err)
			var peaks [2]int
			_, err = fmt.Sscan(string(text), &peaks[0], &peaks[1])
			must(t, err)
			if t.Logf("send peaks at %d MiB, and receive at %d", peaks[0]>>10, peaks[1]>>10); max(peaks[0], peaks[1]) > 256<<10 {
				t.Error("that is more than 256 MiB")
			}
		})
	}
}
