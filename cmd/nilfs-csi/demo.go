package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/undo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
)

const demoSize = 64 << 20

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Delete files by mistake and get them back with no snapshot, on a temporary pool",
		Args:  cli.WithUsage(cobra.NoArgs),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !mayMount() {
				return demoInNamespace(cmd.Context())
			}
			return runDemo(cmd.Context(), &narrator{out: cmd.OutOrStdout()})
		},
	}
}

// narrator shows the demo's steps.
type narrator struct {
	out   io.Writer
	steps int
}

func (n *narrator) step(title string) {
	n.steps++
	fmt.Fprintf(n.out, "%d. %s\n", n.steps, title)
}

func (n *narrator) say(format string, args ...any) { fmt.Fprintf(n.out, "   "+format+"\n", args...) }

func runDemo(ctx context.Context, n *narrator) error {
	backend, why, err := demoBackend()
	if err != nil {
		return err
	}
	n.step("Start the driver")
	c, err := startDemoDriver(ctx, backend)
	if err != nil {
		return err
	}
	n.say("pool %s", c.pool)
	n.say("%s backend%s", backend, why)
	files := demoFiles()
	shelf, err := newDemoShelf()
	if err == nil {
		defer func() { _ = os.RemoveAll(shelf.dir) }() // it is in the temporary directory
		err = demoStory(ctx, n, c, shelf, files)
	}
	n.step("Destroy the pool")
	closeErr := c.close(context.WithoutCancel(ctx))
	if err == nil && closeErr == nil {
		n.say("the volumes, the snapshot and the pool are gone")
		err = shelf.bringBack(ctx, n, files)
	}
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	return errors.Join(err, closeErr)
}

func demoStory(ctx context.Context, n *narrator, c *demoClient, shelf demoShelf, files map[string][]byte) error {
	n.step("Provision a volume and mount it")
	original, err := c.provision(ctx, "original", "")
	if err != nil {
		return err
	}
	n.say("%s, %d MiB, at %s", original.id, demoSize>>20, original.path)

	good, err := demoMistake(ctx, n, original.path, files)
	if err != nil {
		return err
	}

	n.step("Nobody took a snapshot. Run: nilfs-csi undo " + original.path)
	if err := demoUndo(ctx, n, original.path, files); err != nil {
		return err
	}

	n.step("Or take a snapshot now, of the past")
	listed, err := c.ListSnapshots(ctx, &csi.ListSnapshotsRequest{})
	if err != nil {
		return err
	}
	n.say("%d snapshots exist", len(listed.GetEntries()))
	at := good.Format(time.RFC3339)
	snapshot, err := c.snapshot(ctx, original, at)
	if err != nil {
		return err
	}
	n.say("csi.nilfs.io/at: %s", at)
	n.say("%s holds the checkpoint of %s", snapshot.GetSnapshotId(), snapshot.GetCreationTime().AsTime().Local().Format(time.TimeOnly))

	n.step("Restore it to a new volume")
	restored, err := c.provision(ctx, "restored", snapshot.GetSnapshotId())
	if err != nil {
		return err
	}
	n.say("%s at %s", restored.id, restored.path)

	n.step("Compare")
	if err := compareFiles(restored.path, files); err != nil {
		return err
	}
	n.say("all %d files are back, and identical", len(files))

	if err := shelf.push(ctx, n, original); err != nil {
		return err
	}

	n.step("Unmount both and run fsck")
	for _, v := range []demoVolume{original, restored} {
		if err := c.unmount(ctx, v); err != nil {
			return err
		}
		report, err := checkDemoImage(ctx, v.image)
		if err != nil {
			return err
		}
		n.say("%s is clean: %d inodes, %d blocks", v.name, report.Inodes, report.Blocks)
	}
	return nil
}

// demoMistake writes files and deletes them. It gives a moment between the two.
func demoMistake(ctx context.Context, n *narrator, dir string, files map[string][]byte) (good time.Time, _ error) {
	n.step("Write files")
	if err := writeFiles(dir, files); err != nil {
		return good, err
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		n.say("%-18s %8d bytes", name, len(files[name]))
	}
	// Checkpoints are dated in whole seconds.
	good = time.Now().Truncate(time.Second).Add(time.Second)
	select {
	case <-time.After(time.Until(good) + time.Second):
	case <-ctx.Done():
		return good, ctx.Err()
	}
	n.say("at %s all is well", good.Format(time.TimeOnly))

	n.step("Delete them by mistake")
	for name := range files {
		top, _, _ := strings.Cut(name, "/")
		if err := os.RemoveAll(filepath.Join(dir, top)); err != nil {
			return good, err
		}
	}
	if err := compareFiles(dir, nil); err != nil {
		return good, err
	}
	n.say("at %s the volume is empty", time.Now().Format(time.TimeOnly))
	return good, nil
}

func demoUndo(ctx context.Context, n *narrator, dir string, files map[string][]byte) error {
	done, err := undoAt(ctx, dir, undo.Request{})
	if err != nil {
		return err
	}
	var report strings.Builder
	done.Print(&report)
	for line := range strings.Lines(report.String()) {
		n.say("%s", strings.TrimSpace(line))
	}
	if err := compareFiles(dir, files); err != nil {
		return err
	}
	n.say("all %d files are back in the running volume", len(files))
	return nil
}

func demoFiles() map[string][]byte {
	random := make([]byte, 8<<20)
	rand.Read(random)
	return map[string][]byte{
		"notes.txt":       []byte("Do not delete.\n"),
		"data/orders.csv": bytes.Repeat([]byte("1042,teapot,19.90\n"), 5000),
		"data/random.bin": random,
	}
}

func writeFiles(dir string, files map[string][]byte) error {
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		f, err := os.Create(path)
		if err != nil {
			return err
		}
		// The sync only saves waiting for the checkpoint that comes every five seconds.
		_, err = f.Write(content)
		if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// compareFiles fails unless dir holds exactly these files.
func compareFiles(dir string, files map[string][]byte) error {
	return compareTree(os.DirFS(dir), dir, files)
}

func compareTree(tree fs.FS, dir string, files map[string][]byte) error {
	unseen := maps.Clone(files)
	err := fs.WalkDir(tree, ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		want, expected := unseen[name]
		if !expected {
			return fmt.Errorf("%s should not be in %s", name, dir)
		}
		delete(unseen, name)
		got, err := fs.ReadFile(tree, name)
		if err == nil && !bytes.Equal(got, want) {
			return fmt.Errorf("%s in %s is not what was written", name, dir)
		}
		return err
	})
	if err == nil && len(unseen) > 0 {
		return fmt.Errorf("%s lacks %s", dir, strings.Join(slices.Sorted(maps.Keys(unseen)), ", "))
	}
	return err
}

func checkDemoImage(ctx context.Context, path string) (*check.Report, error) {
	image, err := volume.Image(path).OpenDevice(false)
	if err != nil {
		return nil, err
	}
	defer image.Close()
	report, err := check.Run(ctx, image)
	if err == nil && len(report.Problems) > 0 {
		return nil, fmt.Errorf("fsck found %d problems in %s, the first being: %s", len(report.Problems), path, report.Problems[0])
	}
	return report, err
}
