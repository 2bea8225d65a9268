package cluster

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// trySelected creates a volume on the node that the scheduler has chosen.
func trySelected(r *clustertest.Rig, n *clustertest.Node, s drivertest.Spec) (drivertest.Volume, error) {
	r.API.SetClaim(s.Name, cluster.Claim{Object: cluster.Object{Created: time.Now()}, Selected: n.Member.Node})
	s.Parameters = drivertest.ClaimParameters()
	s.Parameters["provisioning"] = "thin"
	return n.TryCreate(s)
}

func selected(r *clustertest.Rig, n *clustertest.Node, s drivertest.Spec) drivertest.Volume {
	v, err := trySelected(r, n, s)
	r.Must(err)
	return v
}

func TestAGroupTakesOnlyTheParameterOfTheStorageSuite(t *testing.T) {
	r := clustertest.New(t)
	v := selected(r, r.AddNode("a"), drivertest.Spec{Name: "data"})
	r.API.SetVolumeSnapshot("group", cluster.Object{Created: time.Now()})
	create := func(parameter string) error {
		_, err := r.CreateVolumeGroupSnapshot(t.Context(), &csi.CreateVolumeGroupSnapshotRequest{
			Name: "group", SourceVolumeIds: []string{v.ID}, Parameters: map[string]string{parameter: "Delete"},
		})
		return err
	}
	r.Refused(create("policy"), codes.InvalidArgument, `unknown parameter "policy"`)
	r.Must(create("deletionPolicy"))
}

func TestAGroupStaysOnOneNode(t *testing.T) {
	r := clustertest.New(t)
	a, b := r.AddNode("a"), r.AddNode("b")
	near, nearer, far := selected(r, b, drivertest.Spec{Name: "near"}), selected(r, b, drivertest.Spec{Name: "nearer"}), selected(r, a, drivertest.Spec{Name: "far"})
	_, err := r.TryGroup("spread", near, far)
	r.Refused(err, codes.FailedPrecondition, "nodes a and b", "one node")
	r.API.SetVolumeSnapshot("past", cluster.Object{Created: time.Now(), Annotations: map[string]string{"csi.nilfs.io/at": "10m"}})
	_, err = r.TryGroup("past", near, nearer)
	r.Refused(err, codes.InvalidArgument, "always of the present")

	g, err := r.TryGroup("together", near, nearer)
	r.Must(err)
	got, err := r.GetVolumeGroupSnapshot(t.Context(), &csi.GetVolumeGroupSnapshotRequest{GroupSnapshotId: g.GetGroupSnapshotId()})
	if members := got.GetGroupSnapshot().GetSnapshots(); err != nil || len(members) != 2 || members[0].GetGroupSnapshotId() != g.GetGroupSnapshotId() {
		t.Errorf("the group is %v, %v", got, err)
	}
	r.Must(errors.Join(near.Delete(), nearer.Delete()))
	b.Stop()
	r.Refused(r.DropGroup(g), codes.Unavailable, "node b")
	b.Start()
	r.Must(errors.Join(r.DropGroup(g), r.DropGroup(g)))
	b.ExpectEmpty()
}

func TestBlockSnapshotsAcrossNodes(t *testing.T) {
	testenv.Need(t, testenv.FUSE, testenv.Loop)
	r := clustertest.New(t)
	a, b := r.AddNode("a"), r.AddNode("b")
	binary := testenv.Binary(t)
	a.StartFUSEHost(binary)
	b.StartFUSEHost(binary)
	v := selected(r, b, drivertest.Spec{Name: "disk", Access: drivertest.Block})
	blank := v.Snapshot("blank")
	r.Must(errors.Join(v.Publish(), os.WriteFile(v.Target, []byte("boot"), 0)))
	written := v.Snapshot("written")
	v.Unmount()

	for _, base := range []string{"", blank} {
		messages, err := r.Ranges(base, written, 0, 0)
		if all := slices.Concat(messages...); err != nil || len(all) != 1 || all[0].GetByteOffset() != 0 || all[0].GetSizeBytes() != 4096 {
			t.Errorf("since %q the ranges are %v, %v", base, messages, err)
		}
	}
	if messages, err := r.Ranges("", blank, 0, 0); err != nil || len(messages) != 1 || len(messages[0]) != 0 {
		t.Errorf("a blank disk has the ranges %v, %v", messages, err)
	}
	files, other := selected(r, a, drivertest.Spec{Name: "files"}), selected(r, a, drivertest.Spec{Name: "other", Access: drivertest.Block})
	r.Refused(errOf(r.Ranges("", files.Snapshot("files"), 0, 0)), codes.InvalidArgument, "not of a block volume")
	r.Refused(errOf(r.Ranges(other.Snapshot("other"), written, 0, 0)), codes.InvalidArgument, "different volumes")
	r.Refused(errOf(r.Ranges(written, blank, 0, 0)), codes.InvalidArgument, "later")
	r.Refused(errOf(r.Ranges("", written, drivertest.Size+1, 0)), codes.OutOfRange, "starting_offset")
	r.Refused(errOf(r.Ranges("", "nonsense", 0, 0)), codes.NotFound)

	r.Refused(errOf(trySelected(r, a, drivertest.Spec{Name: "as files", From: written})), codes.InvalidArgument, "volumeMode Block")
	for _, n := range []*clustertest.Node{a, b} {
		reader := selected(r, n, drivertest.Spec{Name: "on " + n.Config.NodeID, From: written, Access: drivertest.Access{Block: true, Mode: drivertest.ReadOnlyMany.Mode}})
		r.Must(reader.Publish())
		if content, err := os.ReadFile(reader.Target); err != nil || len(content) != drivertest.Size || string(content[:5]) != "boot\x00" {
			t.Errorf("node %s has %d bytes %.8q, %v", n.Config.NodeID, len(content), content, err)
		}
		if err := os.WriteFile(reader.Target, []byte("spoilt"), 0); err == nil {
			t.Errorf("on node %s a ReadOnlyMany device took a write", n.Config.NodeID)
		}
		reader.Unmount()
	}
}

func TestHealthIsListedCountedAndWarnedOf(t *testing.T) {
	testenv.Need(t, testenv.Root)
	r := clustertest.New(t)
	a, b := r.NewNode("a", "fuse"), r.AddNode("b")
	free, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	r.Must(err)
	a.Config.MetricsAddress = free.Addr().String()
	r.Must(errors.Join(os.Mkdir(a.Config.Pool, 0o700), syscall.Mount("tmpfs", a.Config.Pool, "tmpfs", 0, "size=100m"), free.Close()))
	a.Start()
	var want []string
	for i, n := range []*clustertest.Node{a, a, a, b} {
		v := selected(r, n, drivertest.Spec{Name: fmt.Sprint("v", i)})
		if view, key, _ := pool.ViewOf(volume.Image(v.Image)); i > 0 {
			r.Must(view.SetStatus(key, pool.Status{Updated: time.Now(), Damaged: []nilfs.SegmentNo{1}}))
			want = append(want, v.ID)
		}
	}
	var got []string
	for request := (&csi.ControllerListVolumeHealthRequest{MaxEntries: 1}); len(got) == 0 || request.StartingToken != ""; {
		page, err := r.ControllerListVolumeHealth(t.Context(), request)
		if err != nil || len(page.GetEntries()) != 1 || page.GetEntries()[0].GetHealthStatuses()[0].GetStatus() != csi.VolumeHealthErrorType_DATA_LOSS {
			t.Fatalf("a page is %v, %v", page, err)
		}
		got, request.StartingToken = append(got, page.GetEntries()[0].GetVolumeId()), page.GetNextToken()
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("in trouble are %v, want %v", got, want)
	}

	a.Fill(filepath.Join(a.Config.Pool, "filler"))
	r.Eventually("the node is warned", func() bool { return slices.Equal(r.API.Warnings("a"), []string{"PoolNearlyFull"}) })
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+a.Config.MetricsAddress+"/metrics", nil)
	r.Must(err)
	response, err := http.DefaultClient.Do(request)
	r.Must(err)
	metrics, err := io.ReadAll(response.Body)
	r.Must(errors.Join(err, response.Body.Close()))
	for _, line := range []string{
		"nilfs_pool_free_bytes 0",
		fmt.Sprintf(`nilfs_volume_trouble{claim="claim",namespace="default",reason="DamageFound",volume=%q} 1`, drivertest.KeyOf(want[0])),
	} {
		if !strings.Contains(string(metrics), line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}
