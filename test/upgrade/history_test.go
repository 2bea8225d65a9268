package upgrade

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// samplesDir has formats that a fixture's pool lacks: an archive carries no
// extended attribute. Like a fixture, a sample never changes.
const samplesDir = "samples"

func readSample(t *testing.T, name string) []byte {
	data, err := os.ReadFile(filepath.Join(samplesDir, name))
	testenv.Must(t, err)
	return data
}

func TestNotesOfVersion1(t *testing.T) {
	path := filepath.Join(t.TempDir(), "image")
	testenv.Must(t, errors.Join(os.WriteFile(path, nil, 0o600), unix.Setxattr(path, "user.nilfs-csi.notes", readSample(t, "notes-1.zlib"), 0)))
	at := func(second int) time.Time { return time.Date(2026, 12, 25, 10, 0, second, 0, time.UTC) }
	want := volume.Notes{
		Version: 1, Holds: []volume.Hold{{No: 41, Until: at(50)}}, Listed: []volume.Hold{{No: 56, Until: at(51)}}, Rollbacks: []nilfs.CheckpointNo{30},
		Findings: landmark.Findings{Through: 57, Notable: []landmark.Landmark{{
			No: 41, Time: at(1), Changed: at(2), End: 44, Ended: at(3), Of: landmark.Tally{Files: 800, Bytes: 9000}, Pattern: 96, Similar: 1,
			Loss: landmark.Loss{
				Removed: landmark.Tally{Files: 716, Bytes: 700}, Replaced: landmark.Tally{Files: 1, Bytes: 2},
				Truncated: landmark.Tally{Files: 3, Bytes: 4}, Overwritten: landmark.Tally{Files: 5, Bytes: 6},
			},
		}}},
	}
	if diff := gocmp.Diff(want, volume.Image(path).Notes()); diff != "" {
		t.Error(diff)
	}
}

func TestTermsAndKeptVolumeOfVersion1(t *testing.T) {
	const key = "576fe4900210c3fdc439e3b2da1928e4"
	dir := t.TempDir()
	testenv.Must(t, os.MkdirAll(filepath.Join(dir, "volumes", key, "refs"), 0o700))
	for name, sample := range map[string]string{"pool.json": "pool-1.json", "volumes/" + key + "/deleted.json": "kept-1.json"} {
		testenv.Must(t, os.WriteFile(filepath.Join(dir, name), readSample(t, sample), 0o600))
	}
	p, err := pool.Open(dir)
	testenv.Must(t, err)
	defer p.Close()
	// The sample keeps all of the disk free.
	if lending, err := p.View().Lending(); err != nil || lending.Spare > 0 || lending.Short == 0 {
		t.Errorf("the pool lends %+v, %v", lending, err)
	}
	kept := p.Kept()
	if len(kept) != 1 || kept[0].Until.Sub(kept[0].Deleted) != 7*24*time.Hour || kept[0].Settings.HistoryLimit.Of(100) != 50 {
		t.Fatalf("it keeps %+v", kept)
	}
	want := &pool.Owner{
		Claim: pool.Claim{Namespace: "shop", Name: "data"}, NamespaceUID: "0b6c1f0e", StorageClass: "nilfs", AttributesClass: "long",
		AccessModes: []string{"ReadWriteOnce"}, MountOptions: []string{"noexec"},
	}
	if diff := gocmp.Diff(want, kept[0].Owner); diff != "" {
		t.Error(diff)
	}
}

func TestDamageReportOfVersion1(t *testing.T) {
	const key = "576fe4900210c3fdc439e3b2da1928e4"
	root := t.TempDir()
	dir := filepath.Join(root, "volumes", key, "server")
	testenv.Must(t, errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(filepath.Join(dir, "damage.json"), readSample(t, "damage-1.json"), 0o600)))
	want := pool.Damage{Time: time.Date(2026, 12, 29, 10, 0, 0, 0, time.UTC), Files: []string{`"reports/q4"`, "inode 17"}}
	if diff := gocmp.Diff(want, pool.View(root).Damage(key)); diff != "" {
		t.Error(diff)
	}
}
