package volume

import (
	"bytes"
	"compress/zlib"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func newNotedImage(t *testing.T) (Image, *Volume) {
	image := Image(filepath.Join(t.TempDir(), "image"))
	_, err := image.Format(16<<20, nilfs.FormatOptions{})
	testenv.Must(t, err)
	v, err := image.OpenInProcess(true)
	testenv.Must(t, err)
	t.Cleanup(func() { testenv.Must(t, v.Close()) })
	return image, v
}

func TestFullNotesFitAndKeepTheNewestHolds(t *testing.T) {
	image, v := newNotedImage(t)
	var found landmark.Findings
	for i := range 27 {
		at := time.Unix(1_700_000_000+rand.Int64N(1e5), 0).UTC()
		tally := landmark.Tally{Files: rand.IntN(1e5), Bytes: rand.Int64N(1e11)}
		found.Notable = append(found.Notable, landmark.Landmark{
			No: nilfs.CheckpointNo(1e7 + i*1e4), Time: at, Changed: at, End: nilfs.CheckpointNo(1e7 + i*1e4 + 9), Ended: at,
			Loss: landmark.Loss{Removed: tally}, Of: tally, Pattern: landmark.Pattern(rand.IntN(1e6)),
		})
	}
	testenv.Must(t, v.NoteFindings(t.Context(), found))
	past, err := v.OpenPast(t.Context(), 0)
	testenv.Must(t, err)
	defer past.Close()
	var holding errgroup.Group
	for no := range nilfs.CheckpointNo(maxHolds) {
		holding.Go(func() error {
			return errors.Join(v.Hold(t.Context(), 1e7+no), past.KeepListed(t.Context(), []nilfs.CheckpointNo{2e7 + no, 3e7 + no}))
		})
	}
	testenv.Must(t, errors.Join(holding.Wait(), v.Hold(t.Context(), 7)))
	n := image.Notes()
	if len(n.Holds) != maxHolds || n.Holds[maxHolds-1].No != 7 || len(n.Listed) != maxListed || !slices.Equal(n.Findings.Notable, found.Notable) {
		t.Errorf("%d holds, %d listed and %d landmarks are left", len(n.Holds), len(n.Listed), len(n.Findings.Notable))
	}
	if h := n.Holds[0]; !h.Active(time.Now().Add(59*time.Minute)) || h.Active(time.Now().Add(HoldTime)) {
		t.Errorf("a hold lasts until %v", h.Until)
	}
}

func TestDamagedNotesAreReplacedAndNewerOnesAreNot(t *testing.T) {
	image, v := newNotedImage(t)
	testenv.Must(t, unix.Setxattr(string(image), "user."+notesName, []byte("rot"), 0))
	if testenv.Must(t, v.Hold(t.Context(), 1)); len(image.Notes().Holds) != 1 {
		t.Errorf("the notes are %v", image.Notes())
	}
	var newer bytes.Buffer
	w := zlib.NewWriter(&newer)
	_, err := w.Write([]byte(`{"version": 2, "holds": "another shape"}`))
	testenv.Must(t, errors.Join(err, w.Close(), unix.Setxattr(string(image), "user."+notesName, newer.Bytes(), 0)))
	testenv.WantErr(t, "holding", v.Hold(t.Context(), 1), errNewerNotes)
}

func TestPinsAreListed(t *testing.T) {
	image, v := newNotedImage(t)
	want := []nilfs.CheckpointNo{1, 5, 6, 7, 900}
	for _, nos := range [][]nilfs.CheckpointNo{{900, 5, 6}, {1, 6, 7}} {
		reader, err := openLockFile(string(image))
		testenv.Must(t, err)
		defer reader.Close()
		for _, no := range nos {
			testenv.Must(t, reader.pin(no))
		}
	}
	if got, err := v.Pins(); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}
