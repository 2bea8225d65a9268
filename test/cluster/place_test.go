package cluster

import (
	"context"
	"fmt"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestAFullNode(t *testing.T) {
	testenv.Need(t, testenv.Root)
	r := clustertest.New(t)
	full, roomy := r.NewNode("full", "fuse"), r.AddNode("roomy")
	r.Must(os.Mkdir(full.Config.Pool, 0o700))
	r.Must(syscall.Mount("tmpfs", full.Config.Pool, "tmpfs", 0, "size=20m"))
	full.Start()
	thick := func(name string) *csi.CreateVolumeRequest {
		q := request(name, full, roomy)
		q.Parameters["provisioning"] = "thick"
		return q
	}
	for n, wantRoom := range map[*clustertest.Node]bool{full: false, roomy: true} {
		room, err := r.GetCapacity(t.Context(), &csi.GetCapacityRequest{AccessibleTopology: n.Topology()})
		r.Must(err)
		if room.GetAvailableCapacity() >= drivertest.Size != wantRoom {
			t.Errorf("node %s has room for %d bytes", n.Member.Node, room.GetAvailableCapacity())
		}
	}

	r.API.SetClaim("scheduled", cluster.Claim{Object: cluster.Object{Created: time.Now()}, Selected: "full"})
	r.Refused(errOf(r.CreateVolume(t.Context(), thick("scheduled"))), codes.ResourceExhausted, "node full")
	roomy.ExpectEmpty()
	r.API.SetClaim("scheduled", cluster.Claim{Object: cluster.Object{Created: time.Now()}, Selected: "roomy"})
	createOn(t, r.Driver, roomy, thick("scheduled"))

	r.API.SetClaim("immediate", cluster.Claim{Object: cluster.Object{Created: time.Now()}})
	id := createOn(t, r.Driver, roomy, thick("immediate"))

	// The answer is lost, the first node gains room, and the second drops out.
	r.Must(syscall.Mount("", full.Config.Pool, "", syscall.MS_REMOUNT, "size=200m"))
	roomy.Stop()
	r.Refused(errOf(r.CreateVolume(t.Context(), thick("immediate"))), codes.Unavailable, "node roomy", "delete the Node")
	roomy.Start()
	if again := createOn(t, r.Driver, roomy, thick("immediate")); again != id {
		t.Errorf("the retry gave %s, not %s", again, id)
	}
	full.ExpectEmpty()
}

func TestARetryThatNamesAnotherNodeFindsTheVolume(t *testing.T) {
	r := clustertest.New(t)
	a, b := r.AddNode("a"), r.AddNode("b")
	replica := r.AddController()
	a.Await(replica)
	b.Await(replica)
	createOn(t, r.Driver, a, request("v", a, b))
	createOn(t, replica, a, request("v", b, a))
	r.Refused(errOf(replica.CreateVolume(t.Context(), request("v", b))), codes.AlreadyExists, "node a")
	r.API.SetClaim("v", cluster.Claim{Object: cluster.Object{Created: time.Now()}, Selected: "b"})
	createOn(t, replica, a, request("v", b, a))
	b.ExpectEmpty()
}

func TestImpatientReplicasMakeEachVolumeOnce(t *testing.T) {
	r := clustertest.New(t)
	nodes := []*clustertest.Node{r.AddNode("a"), r.AddNode("b"), r.AddNode("c")}
	replica := r.AddController()
	for _, n := range nodes {
		n.Await(replica)
	}
	const volumes = 12
	var callers sync.WaitGroup
	for i := range volumes {
		name := fmt.Sprint("v", i)
		r.API.SetClaim(name, cluster.Claim{Object: cluster.Object{Created: time.Now()}})
		for _, controller := range []*drivertest.Driver{r.Driver, replica} {
			callers.Go(func() {
				for patience := 100 * time.Microsecond; ; patience *= 2 {
					ctx, cancel := context.WithTimeout(t.Context(), patience)
					_, err := controller.CreateVolume(ctx, request(name))
					cancel()
					if code := status.Code(err); code == codes.OK {
						return
					} else if patience > drivertest.Patience || code != codes.DeadlineExceeded && code != codes.Unavailable && code != codes.Canceled {
						t.Errorf("%s: %v", name, err)
						return
					}
				}
			})
		}
	}
	callers.Wait()
	if a, b, c := images(nodes[0]), images(nodes[1]), images(nodes[2]); a+b+c != volumes || min(a, b, c) == 0 {
		t.Errorf("%d volumes left %d, %d and %d images", volumes, a, b, c)
	}
}

func TestAGoneNodeHoldsUpOnlyWhatItMayHave(t *testing.T) {
	r := clustertest.New(t)
	gone, well := r.AddNode("gone"), r.AddNode("well")
	gone.Stop()
	gone.Member.DownSince = time.Now().Add(-time.Hour)
	r.API.Set(gone.Member)
	before, after := time.Now().Add(-2*time.Hour), time.Now()

	r.API.SetClaim("scheduled", cluster.Claim{Object: cluster.Object{Created: before}, Selected: "well"})
	createOn(t, r.Driver, well, request("scheduled", well, gone))
	r.API.SetClaim("new", cluster.Claim{Object: cluster.Object{Created: after}})
	createOn(t, r.Driver, well, request("new", gone, well))
	createOn(t, r.Driver, well, request("no claim", well, gone))
	r.Refused(errOf(r.CreateVolume(t.Context(), request("no claim either", gone, well))), codes.Unavailable, "node gone")

	r.API.SetClaim("old", cluster.Claim{Object: cluster.Object{Created: before}})
	r.Refused(errOf(r.CreateVolume(t.Context(), request("old", well, gone))), codes.Unavailable, "node gone", "gone for good")
	r.API.Remove("gone")
	createOn(t, r.Driver, well, request("old", well))
}
