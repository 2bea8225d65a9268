package driver_test

import (
	"cmp"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

var loadTime = flag.Duration("load", 5*time.Second, "how long the clients make random calls")

const (
	leastCalls  = 10 // of each client, however slow the machine
	largestSize = 2 * drivertest.Size
)

type family struct {
	spec spec
	// pod is held exclusively to unmount, as a kubelet first stops the pod.
	pod sync.RWMutex

	mu      sync.Mutex
	newest  drivertest.Volume
	history []porcupine.Operation
}

func (f *family) volume() drivertest.Volume {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.newest
}

func (f *family) snapshotName(slot int) string { return fmt.Sprint(f.spec.Name, "/", slot) }

func (f *family) snapshotID(slot int) string {
	return ids.ID{Kind: ids.Snapshot, Node: "node-a", Key: ids.KeyOf(ids.Snapshot, f.snapshotName(slot), 0)}.String()
}

type client struct {
	*family
	t     *testing.T
	d     *drivertest.Driver
	no    int
	r     *rand.Rand
	began time.Time
}

// passing matches the refusals that only a slow machine causes, after which callers retry.
var passing = regexp.MustCompile(`resource busy|mounted or open for writing|something has it open|code = Aborted`)

func patiently(call func() error) (err error) {
	for deadline := time.Now().Add(drivertest.Patience); ; {
		if err = call(); err == nil || !passing.MatchString(err.Error()) || time.Now().After(deadline) {
			return err
		}
	}
}

func (c *client) record(v drivertest.Volume, what verb) {
	in := input{verb: what, volume: v.ID, client: c.no, slot: c.r.IntN(snapshotNames), value: 4096 * (1 + c.r.Int64N(largestSize/4096))}
	op := porcupine.Operation{ClientId: c.no, Input: in, Call: int64(time.Since(c.began))}
	var out output
	err := patiently(func() (err error) { out, err = c.call(v, in); return err })
	if err != nil {
		out = output{code: status.Code(err)}
	}
	if !slices.Contains([]codes.Code{codes.OK, codes.NotFound, codes.AlreadyExists, codes.FailedPrecondition}, out.code) {
		c.t.Errorf("%+v: %v", in, err)
	}
	op.Output, op.Return = out, int64(time.Since(c.began))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.history = append(c.history, op); what == snapshot {
		op.Input, op.Output = input{verb: capture, client: c.no}, output{}
		c.history = append(c.history, op)
	}
}

func (c *client) call(v drivertest.Volume, in input) (out output, err error) {
	ctx := c.t.Context()
	switch in.verb {
	case create:
		response, err := c.d.CreateVolume(ctx, c.spec.Request())
		out = output{volume: response.GetVolume().GetVolumeId(), value: response.GetVolume().GetCapacityBytes()}
		if err == nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.newest = c.d.Volume(out.volume, c.spec.Access)
		}
		return out, err
	case get:
		response, err := c.d.ControllerGetVolume(ctx, &csi.ControllerGetVolumeRequest{VolumeId: v.ID})
		return output{value: response.GetVolume().GetCapacityBytes()}, err
	case listSnapshots:
		response, err := c.d.ListSnapshots(ctx, &csi.ListSnapshotsRequest{SourceVolumeId: v.ID})
		for slot := range snapshotNames {
			if slices.ContainsFunc(response.GetEntries(), func(e *csi.ListSnapshotsResponse_Entry) bool {
				return e.GetSnapshot().GetSnapshotId() == c.snapshotID(slot)
			}) {
				out.value |= 1 << slot
			}
		}
		return out, err
	case stats:
		_, err = c.d.NodeGetVolumeStats(ctx, &csi.NodeGetVolumeStatsRequest{VolumeId: v.ID, VolumePath: v.Target})
	case expand:
		out.value, err = v.Expand(in.value)
	case snapshot:
		_, err = v.TrySnapshot(c.snapshotName(in.slot))
	case dropSnapshot:
		err = c.d.DropSnapshot(c.snapshotID(in.slot))
	case write:
		_, err = access(v, in.value)
	case read:
		out.value, err = access(v, 0)
	case clone:
		out.value, err = c.readCopy(v.ID)
	case restore:
		out.value, err = c.readCopy(c.snapshotID(in.slot))
	default:
		err = map[verb]func() error{
			remove: v.Delete, unpublish: v.Unpublish, unstage: v.Unstage,
			stage: func() error { return v.Stage() }, publish: func() error { return v.Publish() },
		}[in.verb]()
	}
	return out, err
}

// access writes a volume's one number, or with 0 reads it.
func access(v drivertest.Volume, number int64) (int64, error) {
	if mounted, _ := mountinfo.Mounted(v.Target); !mounted {
		return 0, status.Error(codes.NotFound, "not published")
	}
	path, flag := v.Path("f"), os.O_RDONLY
	if v.Block {
		path = v.Target
	}
	if number != 0 {
		flag = os.O_WRONLY | os.O_CREATE
	}
	f, err := os.OpenFile(path, flag, 0o644)
	if errors.Is(err, fs.ErrNotExist) && number == 0 {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	if number != 0 {
		err = binary.Write(f, binary.LittleEndian, number)
	} else if err = binary.Read(f, binary.LittleEndian, &number); errors.Is(err, io.EOF) {
		err = nil
	}
	return number, errors.Join(err, f.Close())
}

func (c *client) readCopy(source string) (number int64, _ error) {
	s := spec{Name: fmt.Sprint("copy of ", c.spec.Name, " for ", c.no), From: source, Size: largestSize, Parameters: c.spec.Parameters, Access: c.spec.Access}
	if _, err := ids.Parse(ids.Snapshot, source); err == nil && c.r.IntN(2) == 0 {
		s.Mode = drivertest.ReadOnlyMany.Mode
	}
	v, err := c.d.TryCreate(s)
	if err != nil {
		return 0, err
	}
	look := func() (err error) { number, err = access(v, 0); return err }
	for _, call := range []func() error{func() error { return v.Publish() }, look, v.Unpublish, v.Unstage, v.Delete} {
		if err := patiently(call); err != nil {
			c.t.Errorf("the %s: %v", s.Name, err)
		}
	}
	return number, nil
}

var verbs = []verb{
	create, create, remove, remove, get, expand, stage, publish, publish, publish, unpublish, unstage, stats,
	write, write, write, write, read, clone, restore, restore, snapshot, snapshot, dropSnapshot, listSnapshots,
}

func (c *client) act(what verb) {
	v := c.volume()
	switch what {
	case unpublish, unstage:
		c.pod.Lock()
		defer c.pod.Unlock()
		if what == unstage {
			c.record(v, unpublish)
		}
	case publish, write, read:
		c.pod.RLock()
		defer c.pod.RUnlock()
	}
	c.record(v, what)
}

// group takes a group snapshot across two families, which the model does not see.
func (c *client) group(other *family) {
	var g *csi.VolumeGroupSnapshot
	err := patiently(func() (err error) {
		g, err = c.d.TryGroup(fmt.Sprint(c.spec.Name, "/", c.no), c.volume(), other.volume())
		return err
	})
	if err == nil {
		err = c.d.DropGroup(g)
	}
	if code := status.Code(err); code != codes.OK && code != codes.NotFound {
		c.t.Error(err)
	}
}

func TestRandomCallsAtOnceAgreeWithAModel(t *testing.T) {
	testenv.Need(t, testenv.Loop)
	d, began := startWithMounts(t), time.Now()
	var all []*family
	var clients []*client
	for i := range families {
		f := &family{spec: spec{Name: fmt.Sprint(i), Parameters: map[string]string{"provisioning": "thin"}}}
		f.spec.Block = i%4 == 0
		for no := range clientsPerFamily {
			clients = append(clients, &client{f, t, d, no, rand.New(rand.NewPCG(uint64(i), uint64(no))), began})
		}
		all = append(all, f)
		clients[len(clients)-1].act(create)
	}
	var wg sync.WaitGroup
	for _, c := range clients {
		wg.Go(func() {
			for calls := 0; (calls < leastCalls || time.Since(began) < *loadTime) && !t.Failed(); calls++ {
				if other := all[c.r.IntN(families)]; other != c.family && c.r.IntN(len(verbs)) == 0 {
					c.group(other)
				}
				c.act(verbs[c.r.IntN(len(verbs))])
			}
		})
	}
	wg.Wait()

	calls := 0
	for i, f := range all {
		c := clients[i*clientsPerFamily]
		for _, what := range []verb{create, publish, read, unstage} {
			c.act(what)
		}
		calls += len(f.history)
		checkHistory(t, f)
		for slot := range snapshotNames {
			d.Must(d.DropSnapshot(f.snapshotID(slot)))
		}
		v := f.volume()
		if v.Check(); len(v.Marks()) > 0 {
			t.Errorf("checkpoints %v of %s are still snapshots", v.Marks(), v.ID)
		}
		d.Must(v.Delete())
	}
	d.ExpectEmpty()
	t.Logf("%d clients made %d calls", len(clients), calls)
}

func checkHistory(t *testing.T, f *family) {
	result, info := porcupine.CheckOperationsVerbose(familyModel, f.history, 0)
	if result == porcupine.Ok {
		return
	}
	longest := slices.MaxFunc(info.PartialLinearizationsOperations()[0], func(a, b []porcupine.Operation) int { return len(a) - len(b) })
	slices.SortStableFunc(f.history, func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
	t.Errorf("no order explains more than %d of the calls about volume %s; around there they are:", len(longest), f.spec.Name)
	for _, op := range f.history[max(len(longest)-25, 0):min(len(longest)+10, len(f.history))] {
		t.Logf("%v to %v: %s", time.Duration(op.Call), time.Duration(op.Return), familyModel.DescribeOperation(op.Input, op.Output))
	}
}
