package pool

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// recordFixture is a pool with one volume, whose records a test replaces.
type recordFixture struct {
	*Pool
	t   *testing.T
	key ids.Key
}

func newRecordFixture(t *testing.T) *recordFixture {
	f := &recordFixture{t: t}
	var err error
	f.Pool, err = Open(t.TempDir())
	f.must(err)
	t.Cleanup(func() { f.must(f.Close()) })
	v, err := f.Create(Volume{Name: "v", Size: 1, Settings: Settings{BlockSize: 4096, Thin: true}}, nil)
	f.must(err)
	f.key = v.Key
	return f
}

func (f *recordFixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *recordFixture) restart() {
	f.t.Helper()
	f.must(f.Close())
	p, err := Open(f.dir)
	f.must(err)
	f.Pool = p
}

func (f *recordFixture) put(name, content string) {
	f.t.Helper()
	path := f.path(f.key, name)
	f.must(os.MkdirAll(filepath.Dir(path), 0o700))
	f.must(os.WriteFile(path, []byte(content), 0o600))
}

func (f *recordFixture) get(name string) string {
	f.t.Helper()
	data, err := os.ReadFile(f.path(f.key, name))
	f.must(err)
	return string(data)
}

// expect compares a record with want, indented as the pool does it.
func (f *recordFixture) expect(name, want string) {
	f.t.Helper()
	var indented bytes.Buffer
	f.must(json.Indent(&indented, []byte(want+"\n"), "", "  "))
	if got := f.get(name); got != indented.String() {
		f.t.Errorf("%s is\n%swant\n%s", name, got, &indented)
	}
}

var someStatus = Status{Updated: time.Date(2026, 1, 5, 10, 2, 0, 0, time.UTC)}

const someStatusFields = `"updated":"2026-01-05T10:02:00Z","liveBytes":0,"snapshotBytes":0,"historyBytes":0,"freeBytes":0,` +
	`"oldestCheckpoint":"0001-01-01T00:00:00Z"`

func TestVolumeKeepsUnknownFields(t *testing.T) {
	f := newRecordFixture(t)
	f.put(volumeFile, `{"writer":"later","version":1,"record":{"epoch":18446744073709551615,"name":"v","size":1,
		"settings":{"someDay":{"to":["a"]},"blockSize":4096,"blocksPerSegment":64},"claim":{"uid":"u"}}}`)
	f.restart()
	f.must(f.SetSize(f.key, 2))
	f.must(f.SetSettings(f.key, Settings{BlockSize: 4096, History: Duration(time.Hour)}))
	f.expect(volumeFile, `{"version":1,"record":{"name":"v","size":2,"settings":{"history":"1h0m0s","minHistory":"0s",
		"historyReservePercent":0,"cleanerPolicy":"","thin":false,"backend":"","blockSize":4096,"someDay":{"to":["a"]}},
		"created":"0001-01-01T00:00:00Z","epoch":18446744073709551615,"claim":{"uid":"u"}},"writer":"later"}`)
}

func TestStatusKeepsUnknownFieldsButNoClearedOne(t *testing.T) {
	f := newRecordFixture(t)
	// encoding/json takes "Error" for "error".
	f.put(statusFile, `{"version":1,"record":{"updated":"2025-01-01T00:00:00Z","full":true,"Error":"e","damagedSegments":[1],"loan":7}}`)
	f.must(f.View().SetStatus(f.key, someStatus))
	f.expect(statusFile, `{"version":1,"record":{`+someStatusFields+`,"loan":7}}`)
}

func TestStageKeepsUnknownFieldsUntilTheNextStaging(t *testing.T) {
	f := newRecordFixture(t)
	f.put(stageFile, `{"version":1,"record":{"path":"/stage","sole":"/pod","server":7},"writer":"later"}`)
	s, err := f.Stage(f.key)
	f.must(err)
	s.Sole = ""
	f.must(f.SetStage(f.key, s))
	f.expect(stageFile, `{"version":1,"record":{"path":"/stage","server":7},"writer":"later"}`)

	f.must(f.SetStage(f.key, Stage{Path: "/stage"}))
	f.expect(stageFile, `{"version":1,"record":{"path":"/stage"}}`)
}

func TestUnusableStatusIsReplaced(t *testing.T) {
	f := newRecordFixture(t)
	for _, damaged := range []string{``, `{"version":1,"rec`, `{"version":1,"record":{"loan":7}}`} {
		f.put(statusFile, damaged)
		f.must(f.View().SetStatus(f.key, someStatus))
		f.expect(statusFile, `{"version":1,"record":{`+someStatusFields+`}}`)
	}
	f.makeUnreadable(statusFile)
	f.must(f.View().SetStatus(f.key, someStatus))
	f.expect(statusFile, `{"version":1,"record":{`+someStatusFields+`}}`)
}

// makeUnreadable replaces a record with a link to itself, which even root cannot open.
func (f *recordFixture) makeUnreadable(name string) {
	f.t.Helper()
	path := f.path(f.key, name)
	f.must(errors.Join(os.Remove(path), os.Symlink(path, path)))
}

func TestUnreadableVolumeIsNotRewritten(t *testing.T) {
	f := newRecordFixture(t)
	f.makeUnreadable(volumeFile)
	if f.SetSize(f.key, 2) == nil {
		t.Error("a record was replaced without a look at its fields")
	}
}

func TestRecordThatRequiresAnUnknownFeatureStays(t *testing.T) {
	snapshot := Ref{Kind: Snapshot, Key: ids.KeyOf(ids.Snapshot, "s", 0), Checkpoint: 1, Size: 1}
	for name, calls := range map[string]func(*recordFixture) []error{
		volumeFile: func(f *recordFixture) []error {
			running := f.SetSize(f.key, 2)
			f.restart()
			_, viewed := f.View().Volume(f.key)
			return []error{running, viewed, f.SetSize(f.key, 2), f.Delete(f.key)}
		},
		stageFile: func(f *recordFixture) []error {
			return []error{f.SetStage(f.key, Stage{Path: "/stage"}), f.ClearStage(f.key)}
		},
		statusFile: func(f *recordFixture) []error { return []error{f.View().SetStatus(f.key, someStatus)} },
		filepath.Join(refsDir, snapshot.name().file()): func(f *recordFixture) []error {
			f.restart()
			snapshot.Volume = f.key
			_, found := f.Snapshot(snapshot.Key)
			_, added := f.AddRef(snapshot, false, func() error { return nil })
			f.must(f.Delete(f.key))
			return []error{found, added}
		},
		filepath.Join("..", "..", groupsDir, string(snapshot.Key)+".json"): func(f *recordFixture) []error {
			_, err := f.Group(snapshot.Key)
			return []error{err}
		},
	} {
		const content = `{"version":1,"requires":["attributes"],"record":[]}`
		f := newRecordFixture(t)
		f.put(name, content)
		for i, err := range calls(f) {
			if !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), `"attributes"`) {
				t.Errorf("%s: call %d gives %v", name, i, err)
			}
		}
		if got := f.get(name); got != content {
			t.Errorf("%s is now %s", name, got)
		}
	}
}

// laterRecord is a kind that has moved on from the others.
type laterRecord struct {
	N int `json:"n"`
}

func (laterRecord) schema() schema  { return schema{version: 2, features: []string{"attributes"}} }
func (laterRecord) validate() error { return nil }

func TestEachKindHasItsOwnVersionAndFeatures(t *testing.T) {
	const name = "later.json"
	f := newRecordFixture(t)
	path := f.path(f.key, name)
	f.put(name, `{"version":1,"requires":["attributes"],"record":{"n":1}}`)
	f.must(rewriteRecord(path, laterRecord{2}))
	f.expect(name, `{"version":2,"requires":["attributes"],"record":{"n":2}}`)

	for content, want := range map[string]string{
		`{"version":3,"record":{}}`:                                   "format 3; this one reads up to 2",
		`{"version":3,"requires":{},"record":{}}`:                     "format 3",
		`{"version":3,"requires":["attributes","quota"],"record":{}}`: `["quota"]`,
	} {
		f.put(name, content)
		if _, err := readRecord[laterRecord](path); !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v", content, err)
		}
	}
}
