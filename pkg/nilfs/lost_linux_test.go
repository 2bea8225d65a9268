package nilfs

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// An error in reading such a page must stay one, or recovery would drop synced logs.
func TestNothingSyncedPassesForLost(t *testing.T) {
	const size = 16 * directAlign
	f, err := os.Create(filepath.Join(t.TempDir(), "image"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	_, synced := f.Write(make([]byte, size))
	synced = errors.Join(synced, f.Sync())
	_, pending := f.WriteAt(make([]byte, size), 2*size)
	if err := errors.Join(synced, pending); err != nil {
		t.Fatal(err)
	}
	for off := int64(0); off < 2*size; off += directAlign {
		if awaitsAllocation(f, off, directAlign) {
			t.Errorf("the page at %d passes for lost", off)
		}
	}
}
