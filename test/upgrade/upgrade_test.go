package upgrade

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/google/go-cmp/cmp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// kinds match the records of each kind, all of which every fixture has.
var kinds = []string{
	"volumes/*/volume.json", "volumes/*/deleted.json", "volumes/*/stage.json", "volumes/*/cleaner/status.json", "groups/*.json",
	"volumes/*/refs/snapshot-*.json", "volumes/*/refs/copy-*.json", "volumes/*/refs/reader-*.json", "volumes/*/refs/undo-*.json",
}

type fixture struct {
	*drivertest.Driver
	want
	dir string
}

func TestFixtures(t *testing.T) {
	testenv.Need(t, testenv.FUSE, testenv.Loop)
	binary := testenv.Binary(t)
	if *newFixture != "" {
		t.Run("write", func(t *testing.T) {
			writeFixture(t, drivertest.New(t, binary, "fuse"), filepath.Join("testdata", *newFixture))
		})
	}
	dirs, err := filepath.Glob("testdata/*")
	if err != nil || len(dirs) == 0 {
		t.Fatal("there are no fixtures", err)
	}
	for _, dir := range dirs {
		try := func(name string, test func(*testing.T, fixture)) {
			t.Run(filepath.Base(dir)+"/"+name, func(t *testing.T) {
				f := fixture{Driver: drivertest.New(t, binary, "fuse"), dir: dir}
				encoded, err := os.ReadFile(filepath.Join(dir, wantFile))
				f.Must(errors.Join(err, json.Unmarshal(encoded, &f.want)))
				test(t, f)
			})
		}
		try("records keep every field", recordsKeepEveryField)
		try("pool opens whole", poolOpensWhole)
		try("streams apply", streamsApply)
		for _, kind := range kinds {
			try("newer "+strings.NewReplacer("volumes/*/", "", "/", " ").Replace(kind), func(t *testing.T, f fixture) { newerRecordsStay(t, f, kind) })
		}
	}
}

func (f fixture) records(t *testing.T, kind string) map[string][]byte {
	paths, err := filepath.Glob(filepath.Join(f.Config.Pool, kind))
	if f.Must(err); len(paths) == 0 {
		t.Fatalf("the fixture has no %s", kind)
	}
	records := map[string][]byte{}
	for _, path := range paths {
		records[path], err = os.ReadFile(path)
		f.Must(err)
	}
	return records
}

// A field that has been renamed reads as zero, with no error.
func recordsKeepEveryField(t *testing.T, f fixture) {
	unpackPool(f.Driver, f.dir)
	p, err := pool.Open(f.Config.Pool)
	f.Must(err)
	defer p.Close()
	f.Must(errors.Join(p.Problems()...))
	read := func(path string) (any, error) {
		parts := strings.Split(strings.TrimSuffix(strings.TrimPrefix(path, f.Config.Pool+"/"), ".json"), "/")
		switch key, name := ids.Key(parts[1]), parts[len(parts)-1]; {
		case parts[0] == "groups":
			return p.Group(key)
		case name == "stage":
			return p.Stage(key)
		case name == "status":
			return p.View().Status(key), nil
		case parts[2] == "refs":
			return slices.DeleteFunc(p.Refs(key), func(r pool.Ref) bool { return string(r.Kind)+"-"+string(r.Key) != name })[0], nil
		default:
			return p.Stored(key)
		}
	}
	for _, kind := range kinds {
		for path, stored := range f.records(t, kind) {
			var old struct{ Record map[string]any }
			var now map[string]any
			record, err := read(path)
			f.Must(err)
			encoded, err := json.Marshal(record)
			f.Must(errors.Join(err, json.Unmarshal(stored, &old), json.Unmarshal(encoded, &now)))
			dropAdded(now, old.Record)
			if diff := cmp.Diff(old.Record, now); diff != "" {
				t.Errorf("%s (-stored +read):\n%s", path, diff)
			}
		}
	}
}

func dropAdded(now, old map[string]any) {
	for name, value := range now {
		inner, _ := value.(map[string]any)
		oldInner, _ := old[name].(map[string]any)
		if dropAdded(inner, oldInner); old[name] == nil {
			delete(now, name)
		}
	}
}

func poolOpensWhole(t *testing.T, f fixture) {
	unpackPool(f.Driver, f.dir)
	f.Start()
	volumes, snapshots := map[string]content{}, map[string]content{}
	volumeList, err := f.ListVolumes(t.Context(), &csi.ListVolumesRequest{})
	f.Must(err)
	for _, e := range volumeList.GetEntries() {
		id := e.GetVolume().GetVolumeId()
		c := f.Volumes[id]
		v := f.Volume(id, c.access())
		c.Size, c.Digest = e.GetVolume().GetCapacityBytes(), digest(f.Driver, v)
		volumes[id] = c
		v.Unmount()
	}
	snapshotList, err := f.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{})
	f.Must(err)
	for _, e := range snapshotList.GetEntries() {
		id := e.GetSnapshot().GetSnapshotId()
		c := f.Snapshots[id]
		c.Size = e.GetSnapshot().GetSizeBytes()
		c.Digest = digestOfSnapshot(f.Driver, id, c)
		snapshots[id] = c
	}
	if diff := cmp.Diff(f.Volumes, volumes) + cmp.Diff(f.Snapshots, snapshots); diff != "" {
		t.Errorf("the pool differs (-want +got):\n%s", diff)
	}
	for _, id := range f.Groups {
		_, err := f.GetVolumeGroupSnapshot(t.Context(), &csi.GetVolumeGroupSnapshotRequest{GroupSnapshotId: id})
		f.Must(err)
	}
	f.Must(errors.Join(f.deleteSnapshots()...))
	f.Must(errors.Join(f.deleteVolumes()...))
	// The inline volume has lost its pod, and the copy's source waits for the other node.
	f.Eventually("only the lent volume is left", func() bool {
		left, _ := filepath.Glob(filepath.Join(f.Config.Pool, "*", "*"))
		return len(left) == 1
	})
	f.records(t, "volumes/*/refs/copy-*.json")
}

func (f fixture) deleteSnapshots() (results []error) {
	for _, id := range f.Groups {
		results = append(results, f.DropGroup(&csi.VolumeGroupSnapshot{GroupSnapshotId: id}))
	}
	for id := range f.Snapshots {
		results = append(results, f.DropSnapshot(id))
	}
	return results
}

func (f fixture) deleteVolumes() (results []error) {
	for id, c := range f.Volumes {
		results = append(results, f.Volume(id, c.access()).Delete())
	}
	return results
}

func streamsApply(t *testing.T, f fixture) {
	for i, want := range f.Streams {
		var streams []byte
		for _, name := range streamFiles[:i+1] {
			stream, err := os.ReadFile(filepath.Join(f.dir, name))
			f.Must(err)
			streams = append(streams, stream...)
		}
		f.Restart()
		v := f.Create(spec{Name: streamFiles[i], Parameters: thin})
		run(t, bytes.NewReader(streams), f.Config.Executable, "receive", v.Image)
		if got := digest(f.Driver, v); got != want.Digest {
			t.Errorf("after %s the digest is %s, want %s", streamFiles[i], got, want.Digest)
		}
		v.Unmount()
	}
}

var version = regexp.MustCompile(`"version": *\d+`)

// newerRecordsStay makes every call that could change or remove a record.
func newerRecordsStay(t *testing.T, f fixture, kind string) {
	unpackPool(f.Driver, f.dir)
	newer := f.records(t, kind)
	for path, record := range newer {
		newer[path] = version.ReplaceAll(record, []byte(`"version": 1000`))
		f.Must(os.WriteFile(path, newer[path], 0))
	}
	f.Start()
	var results []error
	for id, c := range f.Volumes {
		v := f.Volume(id, c.access())
		results = append(results, v.Publish(), v.Modify(map[string]string{"history": "48h"}), v.Unpublish(), v.Unstage())
	}
	results = append(results, f.deleteSnapshots()...)
	// These two hold nothing, and go with a volume that is deleted.
	hint := strings.Contains(kind, "/sta")
	if !hint {
		results = append(results, f.deleteVolumes()...)
	}
	for _, err := range results {
		if code := status.Code(err); code != codes.OK && code != codes.FailedPrecondition && code != codes.InvalidArgument {
			t.Error(err)
		}
	}
	f.Stop()
	for path, record := range newer {
		if _, err := os.Stat(filepath.Dir(path)); err != nil && hint {
			continue // its volume was deleted already, or had lost its pod
		}
		if got, err := os.ReadFile(path); !bytes.Equal(got, record) {
			t.Errorf("%s now holds %q (%v)", path, got, err)
		}
	}
	// The cleaner's report is only a hint, which is passed over.
	if !strings.Contains(kind, "status") && !strings.Contains(f.Log(), pool.ErrNewer.Error()) {
		t.Error("nothing says that a record is from a newer version")
	}
}
