package undo

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var must = testenv.Must

// history is an image whose checkpoints are dated by hand.
type history struct {
	*testing.T
	*nilfs.Tree
	volume *volume.Volume
	now    time.Time
}

func newHistory(t *testing.T) *history {
	h, image := &history{T: t, now: time.Now().Add(-10 * time.Hour)}, volume.Image(filepath.Join(t.TempDir(), "image"))
	_, err := image.Format(32<<20, nilfs.FormatOptions{})
	must(t, err)
	h.volume, err = image.OpenEngine(nilfs.Options{Manual: true, Now: func() time.Time { return h.now }})
	must(t, err)
	t.Cleanup(func() { must(t, h.volume.Close()) })
	h.Tree = h.volume.Engine().Present()
	return h
}

// sync makes a checkpoint, and lets time pass after it.
func (h *history) sync(pause time.Duration) nilfs.CheckpointNo {
	no, err := h.volume.Sync()
	must(h, err)
	h.now = h.now.Add(pause)
	return no
}

// create makes a file, or with no content a directory.
func (h *history) create(dir nilfs.Ino, name, content string) nilfs.Ino {
	mode := ondisk.ModeRegular
	if content == "" {
		mode = ondisk.ModeDir
	}
	a, err := h.Create(dir, name, nilfs.NewFile{Mode: mode})
	if must(h, err); content != "" {
		_, err = h.WriteAt(a.Ino, []byte(content), 0)
		must(h, err)
	}
	return a.Ino
}

func (h *history) beforeLoss(name string) (nilfs.CheckpointNo, error) {
	past, err := h.volume.OpenPast(h.Context(), 0)
	must(h, err)
	defer past.Close()
	return BeforeLoss(h.Context(), past, []string{name})
}

func (h *history) expect(name string, want nilfs.CheckpointNo) {
	h.Helper()
	if got, err := h.beforeLoss(name); got != want || err != nil {
		h.Errorf("%s: got checkpoint %d, %v; want %d", name, got, err, want)
	}
}

const root = nilfs.RootIno

func TestRemovalThatHasBecomeRoutineIsUndoneWhole(t *testing.T) {
	h := newHistory(t)
	dir := h.create(root, "d", "")
	var whole nilfs.CheckpointNo
	for range 4 {
		for i := range 3 {
			h.create(dir, fmt.Sprint(i), "x")
		}
		whole = h.sync(time.Hour)
		for i := range 3 {
			must(t, h.Unlink(dir, fmt.Sprint(i)))
			h.sync(5 * time.Second)
		}
	}
	h.expect("d", whole)
	must(t, h.Rmdir(root, "d"))
	h.sync(0)
	h.expect("d", whole)
}

func TestFileThatWasEmptiedFirstComesBackWithItsContents(t *testing.T) {
	h := newHistory(t)
	table := h.create(root, "table", "rows")
	full := h.sync(time.Hour)
	_, err := h.SetAttr(table, nilfs.AttrChange{Size: new(int64)})
	must(t, err)
	h.sync(5 * time.Minute)
	must(t, h.Unlink(root, "table"))
	h.sync(0)
	h.expect("table", full)
}

func TestOlderStateNeverStandsInForOneThatWasDropped(t *testing.T) {
	h := newHistory(t)
	file := h.create(root, "f", "first")
	older := h.sync(time.Hour)
	_, err := h.WriteAt(file, []byte(", and second"), 5)
	must(t, err)
	last := h.sync(time.Hour)
	must(t, h.Unlink(root, "f"))
	h.sync(0)
	_, err = cleaner.Clean(t.Context(), h.volume, cleaner.Settings{Config: gc.Config{History: 24 * time.Hour}})
	must(t, err)
	h.expect("f", last)
	must(t, h.volume.DeleteRange(t.Context(), last, last))
	for _, name := range []string{"f", "."} {
		if no, err := h.beforeLoss(name); !errors.Is(err, when.ErrOutOfRange) || !strings.Contains(err.Error(), fmt.Sprint("give --at cp:", older)) {
			t.Errorf("%s: got checkpoint %d, %v", name, no, err)
		}
	}
}
