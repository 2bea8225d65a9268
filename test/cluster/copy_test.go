package cluster

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"path/filepath"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func withFiles(n *clustertest.Node, id string, use func(*nilfs.Tree)) {
	image, err := nilfs.OpenImage(filepath.Join(n.Config.Pool, "volumes", drivertest.KeyOf(id), "volume.img"), nilfs.ReadWrite)
	n.Must(err)
	v, err := nilfs.Open(image, nilfs.Options{})
	n.Must(err)
	use(v.Present())
	n.Must(errors.Join(v.Close(), image.Close()))
}

// source makes a volume with one file, and gives its ID and the file's content.
func source(t *testing.T, r *clustertest.Rig, n *clustertest.Node, size int) (string, []byte) {
	id, content := createOn(t, r.Driver, n, request("source", n)), make([]byte, size)
	rand.Read(content)
	withFiles(n, id, func(tree *nilfs.Tree) {
		a, err := tree.Create(nilfs.RootIno, "file", nilfs.NewFile{Mode: ondisk.ModeRegular})
		n.Must(err)
		_, err = tree.WriteAt(a.Ino, content, 0)
		n.Must(err)
	})
	return id, content
}

func expectFile(t *testing.T, n *clustertest.Node, id string, want []byte) {
	t.Helper()
	withFiles(n, id, func(tree *nilfs.Tree) {
		if got, err := fs.ReadFile(tree.FS(), "file"); err != nil || !bytes.Equal(got, want) {
			t.Errorf("the copy differs: %v", err)
		}
	})
}

func copyRequest(r *clustertest.Rig, name, from string, claim cluster.Claim, nodes ...*clustertest.Node) *csi.CreateVolumeRequest {
	claim.Created = time.Now()
	r.API.SetClaim(name, claim)
	q := request(name, nodes...)
	q.VolumeContentSource = drivertest.Spec{From: from}.Request().GetVolumeContentSource()
	return q
}

func TestACopyGoesToTheSchedulersNode(t *testing.T) {
	r := clustertest.New(t)
	a, b := r.AddNode("a"), r.AddNode("b")
	id, content := source(t, r, a, 300_000)
	onB := cluster.Claim{Selected: "b"}
	for name, from := range map[string]string{"clone": id, "restore": snapshot(t, r, "s", id)} {
		expectFile(t, b, createOn(t, r.Driver, b, copyRequest(r, name, from, onB, b, a)), content)
		createOn(t, r.Driver, a, copyRequest(r, name+"-immediate", from, cluster.Claim{}, b, a))
		createOn(t, r.Driver, b, copyRequest(r, name+"-confined", from, cluster.Claim{}, b))

		small := copyRequest(r, name+"-small", from, onB, b)
		small.CapacityRange.RequiredBytes = 1 << 20
		r.Refused(errOf(r.CreateVolume(t.Context(), small)), codes.OutOfRange, "less than the source's")
	}

	onB.Annotations = map[string]string{"csi.nilfs.io/at": "cp:1"}
	withFiles(b, createOn(t, r.Driver, b, copyRequest(r, "past", id, onB, b)), func(tree *nilfs.Tree) {
		if _, err := tree.Resolve("file"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a clone of the time before the file: %v", err)
		}
	})
	onB.Annotations = map[string]string{"csi.nilfs.io/at": "10d"}
	r.Refused(errOf(r.CreateVolume(t.Context(), copyRequest(r, "ancient", id, onB, b))), codes.OutOfRange, "delete the claim")
}

func TestACopySurvivesRestartsAndTheLossOfItsSource(t *testing.T) {
	r := clustertest.New(t)
	a, b := r.AddNode("a"), r.NewNode("b", "fuse")
	b.PullRate = 1 << 10
	b.Start()
	// More than the connection's buffers hold, so the source cannot finish early.
	id, content := source(t, r, a, 24<<20)
	from := snapshot(t, r, "s", id)
	q := copyRequest(r, "restore", from, cluster.Claim{Selected: "b"}, b)
	r.Eventually("the source is lent", func() bool {
		impatient, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer cancel()
		r.Refused(errOf(r.CreateVolume(impatient, q)), codes.DeadlineExceeded)
		refs, err := filepath.Glob(filepath.Join(a.Config.Pool, "volumes", "*", "refs", "copy-*"))
		r.Must(err)
		return len(refs) == 1
	})
	r.Must(r.DropSnapshot(from))
	r.Must(errOf(r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: id})))
	if images(b) != 0 {
		t.Fatal("half a volume is in the pool")
	}

	b.Stop()
	a.Stop()
	// Only what has arrived of the stream stays, for the next try.
	if left, _ := filepath.Glob(filepath.Join(b.Config.Pool, "*", "*")); len(left) != 1 || filepath.Base(filepath.Dir(left[0])) != "partial" {
		t.Errorf("the interrupted copy has left %q", left)
	}
	b.PullRate = 0
	b.Start()
	r.Refused(errOf(r.CreateVolume(t.Context(), q)), codes.Unavailable, "the source's node a")
	a.Start()
	expectFile(t, b, createOn(t, r.Driver, b, q), content)
	a.ExpectEmpty()
	if left, _ := filepath.Glob(filepath.Join(b.Config.Pool, "partial", "*")); len(left) > 0 {
		t.Errorf("the finished copy has left %q", left)
	}
}
