package cluster

import (
	"os"
	"slices"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestLackOfRoomIsFinalForTheResizerAndTheSnapshotter(t *testing.T) {
	testenv.Need(t, testenv.Loop)
	r := clustertest.New(t)
	n := r.NewNode("a", "fuse")
	n.SmallPool(t.TempDir())
	v := n.Start().Create(drivertest.Spec{Name: "data"})
	_, err := v.Expand(160 << 40)
	r.Refused(err, codes.OutOfRange, "the pool is full", " TiB more")
	n.Fill(n.Config.Pool + "/filler")
	_, err = v.TrySnapshot("s")
	r.Refused(err, codes.FailedPrecondition, "no space")
	_, err = n.TryGroup("g", v)
	r.Refused(err, codes.FailedPrecondition, "no space")
}

func TestMisspeltClassGetsAsFarAsItsClaim(t *testing.T) {
	r := clustertest.New(t)
	n, misspelt := r.AddNode("a"), map[string]string{"histroy": "1h"}
	room, err := r.GetCapacity(t.Context(), &csi.GetCapacityRequest{Parameters: misspelt, AccessibleTopology: n.Topology()})
	if err != nil || room.GetAvailableCapacity() == 0 {
		t.Errorf("the scheduler is told %v, %v", room, err)
	}
	_, err = r.TryCreate(drivertest.Spec{Name: "data", Parameters: misspelt})
	r.Refused(err, codes.InvalidArgument, "histroy")
}

func TestCopiedAnnotationDoesNotActAgain(t *testing.T) {
	d := newDated(t)
	restored := object(at, "cp:2")
	restored.Restored = true
	_, err := d.claim("restored", "", restored)
	d.Must(err)
	for claims, want := range map[string]string{"cp:2": "4", "cp:3": "2"} {
		o := object(at, "cp:2")
		o.Inherited = map[string]string{at: claims}
		s, err := d.snapshot(claims, o)
		d.Must(err)
		v, err := d.claim("of "+claims, s.GetSnapshotId(), restored)
		d.Must(err)
		if got, err := drivertest.ReadIdle(v.Image, "f"); got != want {
			t.Errorf("where the claim has %s, the snapshot holds %q, %v; want %s", claims, got, err, want)
		}
	}
}

func TestMissingPoolIsAnEventAndOtherNodesGoOn(t *testing.T) {
	r := clustertest.New(t)
	n := r.AddNode("a")
	v := n.Create(drivertest.Spec{Name: "data"})
	n.Stop()
	r.Must(os.RemoveAll(n.Config.Pool))
	n.Start()
	r.Refused(v.Delete(), codes.Unavailable)
	r.Eventually("the node has an Event", func() bool { return slices.Contains(r.API.Warnings("a"), "PoolMissing") })
	r.AddNode("b")
	for _, name := range []string{"1", "2", "3", "4"} {
		r.Create(drivertest.Spec{Name: name})
	}
}
