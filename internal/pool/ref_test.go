package pool

import (
	"errors"
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func TestOnlyOurOwnUnheldMarksAreLoose(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	p, err := Open(dir)
	must(err)
	defer func() { must(p.Close()) }()
	v, err := p.Create(Volume{Name: "v", Size: 1, Settings: Settings{BlockSize: 4096, Thin: true}}, nil)
	must(err)
	add := func(name string, no nilfs.CheckpointNo, marked bool, result error) (Ref, error) {
		r := Ref{Kind: Snapshot, Key: ids.KeyOf(ids.Snapshot, name, 0), Volume: v.Key, Checkpoint: no, Size: 1}
		return p.AddRef(r, marked, func() error { return result })
	}
	expectLoose := func(want ...nilfs.CheckpointNo) {
		t.Helper()
		before := p.LooseMarks(v.Key)
		must(p.Close())
		p, err = Open(dir)
		must(err)
		if after := p.LooseMarks(v.Key); !slices.Equal(before, want) || !slices.Equal(after, want) {
			t.Fatalf("loose are %v, and after a restart %v; want %v", before, after, want)
		}
	}

	// Someone else marked 5, and we mark 6.
	for no, marked := range map[nilfs.CheckpointNo]bool{5: true, 6: false} {
		first, err := add("first", no, marked, nil)
		must(err)
		second, err := add("second", no, true, nil)
		must(err)
		must(p.DropRef(first))
		expectLoose()
		must(p.DropRef(second))
		if !marked {
			expectLoose(no)
			must(p.ClearLoose(v.Key, no))
		}
		expectLoose()
	}

	// A mark that may or may not have been made is still ours on the retry.
	failure := errors.New("interrupted")
	if _, err := add("retried", 7, false, failure); !errors.Is(err, failure) {
		t.Fatal(err)
	}
	expectLoose(7)
	r, err := add("retried", 7, true, nil)
	must(err)
	expectLoose()
	must(p.DropRef(r))
	expectLoose(7)
}
