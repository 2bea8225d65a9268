package fuse

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// recorder notes the last call that it got, and answers with values that are not zero.
type recorder struct {
	last string
	err  error
}

func (r *recorder) note(call string, args ...any) error {
	r.last = fmt.Sprint(call, args)
	return r.err
}

var someTime = time.Unix(1_800_000_000, 0)

func (r *recorder) Sync() (nilfs.CheckpointNo, error) { return 7, r.note("Sync") }
func (r *recorder) CheckpointStat() (nilfs.CheckpointStat, error) {
	return nilfs.CheckpointStat{Newest: 7, Checkpoints: 3, Snapshots: 1}, r.note("CheckpointStat")
}

func (r *recorder) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	return []nilfs.Checkpoint{{No: from, Time: someTime, Minor: true}}, r.note("Checkpoints", from, limit)
}

func (r *recorder) Snapshots(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	return []nilfs.Checkpoint{{No: from, Time: someTime, Snapshot: true}}, r.note("Snapshots", from, limit)
}
func (r *recorder) SetSnapshot(no nilfs.CheckpointNo, on bool) error {
	return r.note("SetSnapshot", no, on)
}
func (r *recorder) DeleteCheckpoints(nos []nilfs.CheckpointNo) error { return r.note("Delete", nos) }
func (r *recorder) SegmentStat() (nilfs.SegmentStat, error) {
	return nilfs.SegmentStat{Segments: 9, WriteTime: someTime, Protected: 4}, r.note("SegmentStat")
}

func (r *recorder) Segments(from nilfs.SegmentNo, limit int) ([]nilfs.Segment, error) {
	return []nilfs.Segment{{No: from, Time: someTime, Blocks: 5}}, r.note("Segments", from, limit)
}

func (r *recorder) SetSegmentFlags(no nilfs.SegmentNo, f ondisk.SegmentFlags) error {
	return r.note("SetSegmentFlags", no, f)
}

func (r *recorder) Lifetimes(blocks []nilfs.VBlockNo) (entries []ondisk.DATEntry, _ error) {
	for _, b := range blocks {
		entries = append(entries, ondisk.DATEntry{Block: nilfs.BlockNo(b), End: ondisk.Forever})
	}
	return entries, r.note("Lifetimes", len(blocks))
}

func (r *recorder) LocateDAT(blocks []ondisk.BlockInfo) ([]nilfs.BlockNo, error) {
	return []nilfs.BlockNo{0, 8}, r.note("LocateDAT", blocks)
}
func (r *recorder) CleanSegments(p nilfs.Pass) error      { return r.note("CleanSegments", p) }
func (r *recorder) Settle() error                         { return r.note("Settle") }
func (r *recorder) Trim() error                           { return r.note("Trim") }
func (r *recorder) PreferSegments(start, end int64) error { return r.note("Prefer", start, end) }
func (r *recorder) Resize(size int64) error               { return r.note("Resize", size) }

// longSocketPath is too long for a socket's address, even in its last element.
func longSocketPath(t *testing.T) string {
	return filepath.Join(t.TempDir(), strings.Repeat("s", 200))
}

func serveAt(t *testing.T, socket string, c nilfs.Control) (*controlServer, error) {
	t.Helper()
	id, err := newIdentity(Options{Socket: socket}, testState(t))
	if err != nil {
		t.Fatal(err)
	}
	s, err := serveControl(&fileSystem{identity: id, mappable: &mappable{}}, c, nil, func() {})
	t.Cleanup(func() { _ = s.close() })
	return s, err
}

func newClient(t *testing.T, socket string, c nilfs.Control) (*Client, *controlServer) {
	t.Helper()
	s, err := serveAt(t, socket, c)
	if err != nil {
		t.Fatal(err)
	}
	client, err := Dial(socket)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client, s
}

func TestEveryCallCrossesTheSocketUnchanged(t *testing.T) {
	many := make([]nilfs.VBlockNo, 100_000)
	for i := range many {
		many[i] = nilfs.VBlockNo(i)
	}
	blocks := []ondisk.BlockInfo{{Block: 1, Ino: 3, Offset: 4, Node: true, Level: 2}, {VBlock: 6, Checkpoint: 5}}
	arguments := map[string][]any{
		"Checkpoints":       {nilfs.CheckpointNo(3), 4},
		"Snapshots":         {nilfs.CheckpointNo(5), 6},
		"SetSnapshot":       {nilfs.CheckpointNo(3), true},
		"DeleteCheckpoints": {[]nilfs.CheckpointNo{1, 2}},
		"Segments":          {nilfs.SegmentNo(2), 9},
		"SetSegmentFlags":   {nilfs.SegmentNo(2), ondisk.SegmentError},
		"Lifetimes":         {many},
		"LocateDAT":         {blocks},
		"CleanSegments":     {nilfs.Pass{Segments: []nilfs.SegmentNo{0, 1}, Move: blocks, Free: many[:3]}},
		"PreferSegments":    {int64(1), int64(2)},
		"Resize":            {int64(1 << 40)},
	}
	local, remote := &recorder{}, &recorder{}
	client, _ := newClient(t, longSocketPath(t), remote)
	for method := range reflect.TypeFor[nilfs.Control]().Methods() {
		invoke := func(c nilfs.Control) (results []any) {
			var in []reflect.Value
			for _, arg := range arguments[method.Name] {
				in = append(in, reflect.ValueOf(arg))
			}
			for _, out := range reflect.ValueOf(c).MethodByName(method.Name).Call(in) {
				results = append(results, out.Interface())
			}
			return results
		}
		want, got := invoke(local), invoke(client)
		if (!reflect.DeepEqual(want, got) && !cmp.Equal(want, got)) || local.last != remote.last {
			t.Errorf("%s arrived as %s, and its results differ by %q", local.last, remote.last, cmp.Diff(want, got))
		}
	}
}

func TestErrorsKeepTheirIdentity(t *testing.T) {
	all := []error{
		nilfs.ErrNotNILFS, nilfs.ErrCorrupt, nilfs.ErrUnsupported, nilfs.ErrLocked, nilfs.ErrNoCheckpoint,
		nilfs.ErrBusy, nilfs.ErrNoSpace, nilfs.ErrReadOnly, nilfs.ErrClosed,
	}
	for _, sentinel := range all {
		sent := fmt.Errorf("checkpoint 3: %w", sentinel)
		client, _ := newClient(t, longSocketPath(t), &recorder{err: sent})
		got := client.Settle()
		for _, other := range all {
			if errors.Is(got, other) != errors.Is(sent, other) || got.Error() != sent.Error() {
				t.Errorf("%q arrived as %q; is %q: %t", sent, got, other, errors.Is(got, other))
			}
		}
	}
}

func TestNewerClient(t *testing.T) {
	client, _ := newClient(t, longSocketPath(t), &recorder{})
	send := func(version int, call string) (r response) {
		conn, err := client.connect()
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		q := struct {
			Novelty []string
			Call    string
			Version int
		}{[]string{"x"}, call, version}
		if err := errors.Join(gob.NewEncoder(conn).Encode(q), gob.NewDecoder(conn).Decode(&r)); err != nil {
			t.Fatal(err)
		}
		return r
	}
	if r := send(1, "Sync"); r.Err != nil || r.Checkpoint != 7 {
		t.Errorf("a known call with a new field: %+v", r)
	}
	if r := send(1, "Teleport"); r.Err == nil || !errors.Is(r.Err, errors.ErrUnsupported) || !strings.Contains(r.Err.Message, "Teleport") {
		t.Errorf("an unknown call: %+v", r.Err)
	}
	if r := send(2, "Sync"); r.Err == nil || !errors.Is(r.Err, errors.ErrUnsupported) {
		t.Errorf("an unknown version: %+v", r.Err)
	}
}

func TestSocketFile(t *testing.T) {
	socket := longSocketPath(t)
	client, first := newClient(t, socket, &recorder{})
	if info, err := os.Stat(socket); err != nil || info.Mode() != fs.ModeSocket|0o600 {
		t.Fatalf("the socket is %v, %v", info, err)
	}
	if _, err := serveAt(t, socket, &recorder{}); err == nil {
		t.Fatal("took a live server's socket")
	}

	first.stop()
	_ = first.listener.Close() // leaves the file, as a killed server does
	_, second := newClient(t, socket, &recorder{})
	if err := client.Settle(); err == nil {
		t.Error("a client of the dead server reached the new one")
	}
	if _, err := first.identity.Dial(); err == nil {
		t.Error("the dead server's identity led to the new one")
	}
	if err := second.close(); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(filepath.Dir(socket)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}

	if err := os.WriteFile(socket, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := serveAt(t, socket, &recorder{}); err == nil {
		t.Error("replaced a regular file")
	}
}
