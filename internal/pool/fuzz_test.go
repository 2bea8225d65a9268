package pool

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// reread gives what a record decodes to, if anything, and checks that it can be
// written again, and that other can be written over it.
func reread[T record](t *testing.T, data []byte, other T) (r T, ok bool) {
	e, err := decodeRecord[T](data)
	var raw envelope[json.RawMessage]
	_ = json.Unmarshal(data, &raw) // whatever parses counts
	newer := raw.Version > r.schema().version || len(raw.Requires) > 0
	if newer != errors.Is(err, ErrNewer) {
		t.Errorf("version %d with the features %q gives %v", raw.Version, raw.Requires, err)
	}
	if _, err := encodeRecord(other, data); newer != errors.Is(err, ErrNewer) {
		t.Errorf("a rewrite of version %d with the features %q gives %v", raw.Version, raw.Requires, err)
	}
	expectRewritten(t, other, data)
	if err != nil {
		return r, false
	}
	expectRewritten(t, e.Record, nil)
	if file := expectRewritten(t, e.Record, data); file != nil {
		for _, path := range [][]string{{}, {"record"}, {"record", "settings"}} {
			if want := laterField(data, path...); want != "" && laterField(file, path...) != want {
				t.Errorf("a rewrite of %s has lost a field in %q: %s", data, path, file)
			}
		}
	}
	return e.Record, true
}

// expectRewritten checks that r reads back as it is, whatever it replaces, and
// that a second rewrite changes nothing. It gives the file.
func expectRewritten[T record](t *testing.T, r T, replaced []byte) []byte {
	file, err := encodeRecord(r, replaced)
	if err != nil {
		return nil // a time that cannot be written fails the call that tries
	}
	again, err := decodeRecord[T](file)
	want, _ := json.Marshal(r)
	if got, _ := json.Marshal(again.Record); err != nil || !bytes.Equal(got, want) {
		t.Errorf("%s over %s reads back as %s, %v", want, replaced, got, err)
	}
	if second, err := encodeRecord(r, file); err != nil || !bytes.Equal(file, second) {
		t.Errorf("a rewrite of %s gives %s, %v", file, second, err)
	}
	return file
}

// laterField gives the value at a path that ends in a field which no kind of record has.
func laterField(data []byte, path ...string) string {
	for _, name := range append(path, "later") {
		var fields map[string]json.RawMessage
		if json.Unmarshal(data, &fields) != nil {
			return ""
		}
		for other := range fields {
			if other != name && strings.EqualFold(other, name) {
				return "" // either spelling may be the one that is read
			}
		}
		data = fields[name]
	}
	var value bytes.Buffer
	_ = json.Compact(&value, data) // a missing field stays empty
	return value.String()
}

func FuzzRecords(f *testing.F) {
	const volume = `"name":"v","size":%d,"settings":{"history":"24h0m0s","minHistory":"0s","historyReservePercent":%d,"blockSize":4096}`
	for _, record := range []string{
		fmt.Sprintf(volume, MaxSize, 1000), fmt.Sprintf(volume, int64(1<<63-1), 25), fmt.Sprintf(volume, 1<<30, int64(1<<33)),
		fmt.Sprintf(volume, 1, 0) + `,"shows":{"volume":"../..","checkpoint":3}`,
		`"name":"s","checkpoint":42,"size":1,"created":"2026-01-05T10:02:00Z","group":"../x"`,
		`"path":"/stage","options":["ro"],"sole":"/pod"`,
		`"name":"g","snapshots":["576fe4900210c3fdc439e3b2da1928e4"]`,
		`"updated":"2026-01-05T10:02:00Z","damagedSegments":[1]`,
		`"name":"v","size":1,"settings":{"blockSize":4096,"blocksPerSegment":64,"later":[1e999]},"claim":{"later":1},"later":{}`,
		`"path":"/stage","Sole":"/pod","shared":true,"shared":false,"options":[],"later":null`,
	} {
		f.Add([]byte(`{"version":1,"record":{` + record + `}}`))
		f.Add([]byte(`{"later":1,"version":1,"requires":[],"record":{"sole":"/pod"},"record":{` + record + `}}`))
	}
	f.Add([]byte(`{"version":2,"record":[]}`))
	f.Add([]byte(`{"version":2,"requires":{},"record":[]}`))
	f.Add([]byte(`{"version":1,"requires":["attributes"],"record":{"path":"/stage"}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		expectName := func(key ids.Key) {
			if name := string(key); name != "" && (filepath.Base(name) != name || !filepath.IsLocal(name)) {
				t.Errorf("the key %q would lead out of its directory", key)
			}
		}
		if v, ok := reread(t, data, Volume{Name: "other", Size: 2, Settings: Settings{BlockSize: 1024}, Claim: Claim{Name: "c"}}); ok {
			expectName(v.Shows.Volume)
			g := ondisk.Geometry{BlockSize: 4096, BlocksPerSegment: 2048, ReservedPercent: 5}
			if size := v.Settings.ImageSize(v.Size, g); size < v.Size || size > 16*MaxSize {
				t.Errorf("%d bytes of files get an image of %d", v.Size, size)
			}
		}
		if r, ok := reread(t, data, Ref{Checkpoint: 1, Size: 2}); ok {
			expectName(r.Group)
		}
		reread(t, data, Stage{Path: "/other"})
		reread(t, data, Group{Name: "other", Snapshots: []ids.Key{"k"}})
		reread(t, data, someStatus)
	})
}
