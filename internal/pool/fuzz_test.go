package pool

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// reread gives what a record decodes to, if anything, and checks that it can be written again.
func reread[T record](t *testing.T, data []byte) (r T, ok bool) {
	r, err := decodeRecord[T](data)
	var e envelope[json.RawMessage]
	if newer := json.Unmarshal(data, &e) == nil && e.Version > recordVersion; newer != errors.Is(err, ErrNewer) {
		t.Errorf("version %d gives %v", e.Version, err)
	}
	if err != nil {
		return r, false
	}
	first, err := json.Marshal(envelope[T]{recordVersion, r})
	if err != nil {
		return r, true // a time that cannot be written fails the call that tries
	}
	again, err := decodeRecord[T](first)
	if second, _ := json.Marshal(envelope[T]{recordVersion, again}); err != nil || !bytes.Equal(first, second) {
		t.Errorf("%s reads back as %s, %v", first, second, err)
	}
	return r, true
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
	} {
		f.Add([]byte(`{"version":1,"record":{` + record + `}}`))
	}
	f.Add([]byte(`{"version":2,"record":[]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		expectName := func(key ids.Key) {
			if name := string(key); name != "" && (filepath.Base(name) != name || !filepath.IsLocal(name)) {
				t.Errorf("the key %q would lead out of its directory", key)
			}
		}
		if v, ok := reread[Volume](t, data); ok {
			expectName(v.Shows.Volume)
			g := ondisk.Geometry{BlockSize: 4096, BlocksPerSegment: 2048, ReservedPercent: 5}
			if size := v.Settings.ImageSize(v.Size, g); size < v.Size || size > 16*MaxSize {
				t.Errorf("%d bytes of files get an image of %d", v.Size, size)
			}
		}
		if r, ok := reread[Ref](t, data); ok {
			expectName(r.Group)
		}
		reread[Stage](t, data)
		reread[Group](t, data)
		reread[Status](t, data)
	})
}
