package upgrade

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const movedKey, asideKey = "576fe4900210c3fdc439e3b2da1928e4", "0b6c1f0e0b6c1f0e0b6c1f0e0b6c1f0e"

func TestStandbyAndSetAsideVolumeOfVersion1(t *testing.T) {
	dir := t.TempDir()
	for name, sample := range map[string]string{movedKey + "/standby.json": "standby-1.json", asideKey + "/deleted.json": "aside-1.json"} {
		path := filepath.Join(dir, "volumes", name)
		testenv.Must(t, os.MkdirAll(filepath.Join(filepath.Dir(path), "refs"), 0o700))
		testenv.Must(t, os.WriteFile(path, readSample(t, sample), 0o600))
	}
	p, err := pool.Open(dir)
	testenv.Must(t, err)
	defer p.Close()
	held, err := p.Held(movedKey)
	if s := held.Settings; err != nil || !held.Standby || held.Born != "worker-1" || held.Epoch != 2 || held.Revision != 1798884000000000 || !s.Standby || !s.MoveOnDrain {
		t.Errorf("it holds %+v, %v", held, err)
	}
	if kept := p.Kept(); len(kept) != 1 || kept[0].SetAside != asideKey || len(p.Untidy()) > 0 {
		t.Errorf("it keeps %+v, and would remove %v", kept, p.Untidy())
	}
}

func TestManifestOfVersion1(t *testing.T) {
	m, err := pool.DecodeManifest(readSample(t, "manifest-1.json"))
	testenv.Must(t, err)
	r := m.Refs[0]
	got := fmt.Sprintln(m.Volume.Born, m.UUID[15], r.Kind, r.Key, r.Name, r.Checkpoint, r.Born, m.Marks, m.Notes.Findings.Through, m.Archiving.Store)
	if want := "worker-1 16 snapshot " + movedKey + " first 42 worker-2 [7 42] 57 main\n"; got != want {
		t.Errorf("got %s", got)
	}
}

func TestPlacementOfVersion1(t *testing.T) {
	sample := string(readSample(t, "placement-1.json"))
	got, err := kube.DecodePlacement(&corev1.ConfigMap{Data: map[string]string{"placement.json": sample}})
	testenv.Must(t, err)
	want := cluster.Placement{
		Volume: ids.ID{Kind: ids.Volume, Node: "worker-1", Key: movedKey}, Owner: "worker-2", Epoch: 2, Revision: 1798884000000000, AfterFailover: true,
		Snapshots: []string{"snap:worker-1:" + asideKey}, Recovered: true,
		Wishes:  cluster.Wishes{Record: "{}", Name: "pvc-4f1c", Standby: true, MoveOnDrain: true, Archive: "main"},
		Claim:   cluster.ClaimRef{Namespace: "shop", Name: "data", UID: "4f1c"},
		Standby: "worker-3", Move: cluster.Move{Target: "worker-4", Drain: true, FromArchive: true, Ready: true, HandOver: true},
		FailingOver: true, Switching: true, Saved: []byte("{}"), Outcome: "It has moved.",
		Former: []ids.Node{"worker-5"}, Deposed: []ids.Node{"worker-1"}, Gone: time.Date(2027, 1, 2, 10, 0, 0, 0, time.UTC),
	}
	if diff := gocmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
	newer := strings.Replace(sample, `"version": 1`, `"version": 2`, 1)
	if got, err := kube.DecodePlacement(&corev1.ConfigMap{Data: map[string]string{"placement.json": newer}}); err == nil || got.Volume != want.Volume {
		t.Errorf("a newer one gives %v, %v", got.Volume, err)
	}
}
