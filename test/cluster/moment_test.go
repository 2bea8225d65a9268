package cluster

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

const at = "csi.nilfs.io/at"

// dated is a volume whose file f held "2" from 10:00, "3" from 10:10 and "4" from
// 10:20, in the checkpoints of those numbers.
type dated struct {
	*clustertest.Rig
	node   *clustertest.Node
	volume drivertest.Volume
}

func clock(minute, second int) time.Time {
	return time.Date(2020, 3, 1, 10, minute, second, 0, time.UTC)
}

func newDated(t *testing.T) dated {
	r := clustertest.New(t)
	n := r.AddNode("a")
	v := n.Create(drivertest.Spec{Name: "data"})
	for i := range 3 {
		_, err := drivertest.WriteDated(v.Image, clock(10*i, 0), "f", fmt.Sprint(i+2))
		r.Must(err)
	}
	return dated{r, n, v}
}

// object was created at 10:15.
func object(name, value string) cluster.Object {
	return cluster.Object{Created: clock(15, 0), Annotations: map[string]string{name: value, "example.com/other": "x"}}
}

func (d dated) snapshot(name string, o cluster.Object) (*csi.Snapshot, error) {
	d.API.SetVolumeSnapshot(name, o)
	return d.volume.TrySnapshot(name)
}

func (d dated) claim(name, from string, o cluster.Object) (drivertest.Volume, error) {
	d.API.SetClaim(name, cluster.Claim{Object: o})
	return d.node.TryCreate(drivertest.Spec{Name: name, From: from, Parameters: drivertest.ClaimParameters()})
}

func TestAnnotationPicksTheMoment(t *testing.T) {
	d := newDated(t)
	for text, want := range map[string]int{
		"10 min ago": 2, "5m": 2, "4m59s": 3, "2020-03-01 12:12 +02:00": 3, "2020-03-01t10:15:00.9z": 3, "cp:2": 2,
	} {
		s, err := d.snapshot(text, object(at, text))
		d.Must(err)
		again, err := d.snapshot(text, object(at, text))
		d.Must(err)
		if got := s.GetCreationTime().AsTime(); !got.Equal(clock(10*(want-2), 0)) || !proto.Equal(s, again) {
			t.Errorf("%q gave %v, then %v", text, s, again)
		}
		restored, err := d.claim("restored", s.GetSnapshotId(), cluster.Object{})
		d.Must(err)
		clone, err := d.claim("clone", d.volume.ID, object(at, text))
		d.Must(err)
		for _, v := range []drivertest.Volume{restored, clone} {
			if got, err := drivertest.ReadIdle(v.Image, "f"); got != fmt.Sprint(want) {
				t.Errorf("%q: %q, %v; want %d", text, got, err, want)
			}
			d.Must(v.Delete())
		}
	}
}

func TestObjectIsToldWhichCheckpointItGot(t *testing.T) {
	d := newDated(t)
	o := object(at, "10 min ago")
	o.UID = "17"
	_, err := d.snapshot("present", cluster.Object{})
	d.Must(err)
	_, err = d.snapshot("past", o)
	d.Must(err)
	_, err = d.claim("clone", d.volume.ID, o)
	d.Must(err)
	const message = "It holds cp:2 of 2020-03-01T10:00:00Z, 5m0s before the moment asked for. Nothing changed in between."
	want := []cluster.Notice{
		{Snapshot: true, Namespace: "default", Name: "snapshot", UID: "17", Reason: "MomentResolved", Message: message},
		{Namespace: "default", Name: "claim", UID: "17", Reason: "MomentResolved", Message: message},
	}
	if got := d.API.Notices(); !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestLargeLossIsAnEventWithItsCommand(t *testing.T) {
	r := clustertest.New(t)
	v := r.AddNode("a").Create(drivertest.Spec{Name: "data", Parameters: drivertest.ClaimParameters()})
	for i, change := range [][2]string{{"small", "1"}, {"large", drivertest.Noise(2 << 20)}, {"large", ""}, {"other", "1"}, {"small", ""}} {
		_, err := drivertest.WriteDated(v.Image, time.Now().Add(time.Duration(i-9)*time.Minute), change[0], change[1])
		r.Must(err)
	}
	opened, err := volume.Image(v.Image).OpenInProcess(true)
	r.Must(err)
	_, err = cleaner.Clean(t.Context(), opened, cleaner.Settings{Config: gc.Config{History: time.Hour}})
	r.Must(errors.Join(err, opened.Close()))
	r.Eventually("it is reported", func() bool { return len(r.API.Warnings(v.ID)) > 0 })
	got := r.API.Warning(v.ID, "LargeLoss")
	if !strings.HasPrefix(got, "1 file removed, 2 MiB, by ") || !strings.HasSuffix(got, "kubectl nilfs undo claim --at cp:3 -n default") || len(r.API.Warnings(v.ID)) != 1 {
		t.Errorf("got %q, among %v", got, r.API.Warnings(v.ID))
	}
}

func TestBadAnnotationsMakeNothing(t *testing.T) {
	d := newDated(t)
	const available = "available: 2020-03-01T10:00:01Z to 2020-03-01T10:15:00Z"
	for _, c := range []struct {
		name, value string
		code        codes.Code
		reason      string
	}{
		{at, "1h", codes.OutOfRange, "too early"},
		{at, "2020-03-01T10:15:01Z", codes.OutOfRange, "later than the request"},
		{at, "cp:4", codes.OutOfRange, "later than the request"},
		{at, "cp:99", codes.OutOfRange, "no such checkpoint"},
		{at, "2020-03-01 10:05", codes.InvalidArgument, "no time zone"},
		{at, "yesterdy", codes.InvalidArgument, "use a time"},
		{at, "", codes.InvalidArgument, "use a time"},
		{"csi.nilfs.io/At", "5m", codes.InvalidArgument, "unknown annotation"},
	} {
		d.Refused(errOf(d.snapshot("s", object(c.name, c.value))), c.code, c.reason, available, "delete the VolumeSnapshot")
		d.Refused(errOf(d.claim("c", d.volume.ID, object(c.name, c.value))), c.code, c.reason, available, "delete the claim")
	}
	ahead := object(at, "1m")
	ahead.Created = time.Now().Add(time.Hour)
	d.Refused(errOf(d.snapshot("s", ahead)), codes.Unavailable, "clock")
	d.Refused(errOf(d.snapshot("s", cluster.Object{Gone: true})), codes.InvalidArgument, "no longer exists")
	d.Refused(errOf(d.claim("c", d.volume.ID, cluster.Object{Gone: true})), codes.InvalidArgument, "no longer exists")

	request := drivertest.SnapshotRequest("s", d.volume.ID)
	request.Parameters["at"] = "5m"
	d.Refused(errOf(d.CreateSnapshot(t.Context(), request)), codes.InvalidArgument, "a class cannot")
	request.Parameters = nil
	d.Refused(errOf(d.CreateSnapshot(t.Context(), request)), codes.InvalidArgument, "--extra-create-metadata")
	unnamed := drivertest.Spec{Name: "c", From: d.volume.ID}.Request()
	unnamed.Parameters = nil
	d.Refused(errOf(d.CreateVolume(t.Context(), unnamed)), codes.InvalidArgument, "--extra-create-metadata")
	d.API.SetDown(true)
	d.Refused(errOf(d.snapshot("s", cluster.Object{})), codes.Unavailable)
	d.Refused(errOf(d.claim("c", d.volume.ID, cluster.Object{})), codes.Unavailable)
	d.API.SetDown(false)
	if marks := d.volume.Marks(); len(marks) > 0 || images(d.node) != 1 {
		t.Errorf("there are %d images and the snapshots %v", images(d.node), marks)
	}

	for _, source := range []string{"", d.volume.Snapshot("plain")} {
		d.Refused(errOf(d.claim("c", source, object(at, "5m"))), codes.InvalidArgument, "another claim", "delete the claim")
		d.Refused(errOf(d.claim("c", source, object("csi.nilfs.io/when", "5m"))), codes.InvalidArgument, "unknown annotation")
	}
}

func TestARetryAfterTheObjectHasChanged(t *testing.T) {
	d := newDated(t)
	s, err := d.snapshot("s", object(at, "5m"))
	d.Must(err)
	clone, err := d.claim("c", d.volume.ID, object(at, "5m"))
	d.Must(err)
	for _, edited := range []cluster.Object{object(at, "1m"), {}} {
		d.Refused(errOf(d.snapshot("s", edited)), codes.AlreadyExists, "another moment")
		d.Refused(errOf(d.claim("c", d.volume.ID, edited)), codes.AlreadyExists, "another moment")
	}
	// The sidecars need the IDs to delete what was made.
	if again, err := d.snapshot("s", cluster.Object{Gone: true}); !proto.Equal(s, again) {
		t.Errorf("got %v, %v; want %v", again, err, s)
	}
	if again, err := d.claim("c", d.volume.ID, cluster.Object{Gone: true}); again.ID != clone.ID {
		t.Errorf("got %v, %v; want %v", again.ID, err, clone.ID)
	}
}
