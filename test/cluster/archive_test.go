package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/s3test"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// archived is a cluster with the store main, and a volume that goes there, of the namespace with the UID "first".
type archived struct {
	*clustertest.Rig
	t      *testing.T
	node   *clustertest.Node
	volume drivertest.Volume
	name   archive.Name
	store  archive.Store
	master archive.Key
}

func newArchived(t *testing.T, url string, env s3test.Env, size int64) archived {
	a := archived{Rig: clustertest.New(t), t: t}
	a.master, a.node = a.AddStore("main", url, env), a.AddNode("a")
	a.API.SetOwner("data", cluster.Owner{Namespace: "default", NamespaceUID: "first", Claim: "claim"})
	a.API.SetEntitlements("default", "first")
	a.volume = a.node.Create(drivertest.Spec{Name: "data", Size: size, Mutable: map[string]string{"archive": "main", "archiveInterval": "1s"}})
	tree, err := archive.OpenStore(url, env.Get)
	a.Must(err)
	a.name, err = archive.NameOf("first", a.volume.ID)
	a.Must(err)
	a.store = archive.Claims{Tree: tree}.Store(a.name)
	return a
}

func (a archived) write(content string) nilfs.CheckpointNo {
	no, err := drivertest.WriteDated(a.volume.Image, time.Now(), "f", content)
	a.Must(err)
	return no
}

// await gives the archive once it has a checkpoint, or a later one.
func (a archived) await(no nilfs.CheckpointNo) (got *archive.Archive) {
	a.t.Helper()
	a.Eventually(fmt.Sprint("the archive has checkpoint ", no), func() bool {
		var err error
		got, err = archive.Open(a.t.Context(), a.store, a.master)
		return err == nil && slices.ContainsFunc(got.Moments(), func(m archive.Moment) bool { return m.Checkpoint >= no })
	})
	return got
}

// restore makes a claim on n that names the archive.
func (a archived) restore(r *clustertest.Rig, n *clustertest.Node, name, moment string, size int64) (drivertest.Volume, error) {
	o := cluster.Object{Created: time.Now(), Annotations: map[string]string{kubectlapi.FromArchiveAnnotation: "main/" + a.name.String()}}
	if moment != "" {
		o.Annotations[at] = moment
	}
	r.API.SetClaim(name, cluster.Claim{Object: o, Selected: n.Member.Node})
	return n.TryCreate(drivertest.Spec{Name: name, Size: size, Parameters: drivertest.ClaimParameters()})
}

func (a archived) expect(want string) func(drivertest.Volume, error) {
	return func(v drivertest.Volume, err error) {
		a.t.Helper()
		a.Must(err)
		if got, err := drivertest.ReadIdle(v.Image, "f"); got != want {
			a.t.Errorf("got %.20q, %v; want %.20q", got, err, want)
		}
		v.Check()
	}
}

// takeAway makes a directory unusable, until the result is called.
func takeAway(t *testing.T, dir string) (bringBack func()) {
	testenv.Must(t, errors.Join(os.Remove(dir), os.Symlink(os.DevNull, dir)))
	return func() { testenv.Must(t, errors.Join(os.Remove(dir), os.Symlink(dir+".real", dir))) }
}

// shelf gives a directory that takeAway takes.
func shelf(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "shelf")
	testenv.Must(t, errors.Join(os.Mkdir(dir+".real", 0o700), os.Symlink(dir+".real", dir)))
	return dir
}

func TestAnArchiveIsRestoredInANewClusterOnceItIsGranted(t *testing.T) {
	const url = "s3://" + s3test.Bucket + "/cluster"
	env := s3test.Start(t)
	a := newArchived(t, url, env, 0)
	old := a.write("old")
	a.await(old)
	a.await(a.write("new"))
	a.node.Stop()
	a.Must(filepath.WalkDir(a.node.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		text, err := os.ReadFile(path)
		if bytes.Contains(text, []byte(env["AWS_SECRET_ACCESS_KEY"])) || bytes.Contains(text, a.master.For(a.name).Bytes()[:32]) {
			t.Errorf("%s holds a secret", path)
		}
		return err
	}))

	r := clustertest.New(t)
	files := maps.Clone(env)
	files["key"] = a.master.Text()
	r.AddStore("main", url, files)
	b := r.AddNode("b")
	r.API.SetEntitlements("default", "second")
	r.Refused(errOf(a.restore(r, b, "stolen", "", 0)), codes.InvalidArgument, "has no archive")
	r.API.SetEntitlements("default", "second", "first")
	a.expect("new")(a.restore(r, b, "newest", "", 0))
	a.expect("old")(a.restore(r, b, "earlier", fmt.Sprint("cp:", old), 0))
	r.Refused(errOf(a.restore(r, b, "ancient", "10d", 0)), codes.OutOfRange, "delete the claim")
	r.Refused(errOf(a.restore(r, b, "small", "", 1<<20)), codes.OutOfRange, "less than the source's")
	if got := r.API.Notices(); len(got) != 2 || got[0].Reason != "RestoredFromArchive" || !strings.Contains(got[0].Message, "never archived") || images(b) != 2 {
		t.Errorf("the node has %d images, and the claims were told %+v", images(b), got)
	}
}

func TestACloneOfAMomentThatHistoryLacksComesFromTheArchive(t *testing.T) {
	dir := shelf(t)
	a := newArchived(t, "file://"+dir, nil, 0)
	old := a.write("old")
	a.await(old)
	time.Sleep(2 * time.Second) // checkpoints are dated in whole seconds
	moment := time.Now().UTC().Format(time.RFC3339)
	time.Sleep(time.Second)
	a.await(a.write("new"))
	v, err := volume.Image(a.volume.Image).OpenInProcess(true)
	a.Must(err)
	a.Must(errors.Join(v.DeleteCheckpoints([]nilfs.CheckpointNo{1, old}), v.Close()))

	clone := func(name, moment string) (drivertest.Volume, error) {
		a.API.SetClaim(name, cluster.Claim{Object: cluster.Object{Created: time.Now(), Annotations: map[string]string{at: moment}}})
		return a.node.TryCreate(drivertest.Spec{Name: name, From: a.volume.ID})
	}
	a.expect("old")(clone("by number", fmt.Sprint("cp:", old)))
	a.Refused(errOf(clone("ancient", "10d")), codes.OutOfRange)
	bringBack := takeAway(t, dir)
	a.Refused(errOf(clone("by time", moment)), codes.Unavailable, "no longer has that moment")
	a.expect("new")(clone("present", "now"))
	plain := a.node.Create(drivertest.Spec{Name: "with no archive"})
	a.Refused(errOf(a.node.TryCreate(drivertest.Spec{Name: "ancient", From: plain.ID})), codes.OutOfRange)
	bringBack()
	a.expect("old")(clone("by time", moment))
}

func TestAVolumeIsDeletedOnlyOnceItsArchiveHasItsLastState(t *testing.T) {
	dir := shelf(t)
	a := newArchived(t, "file://"+dir, nil, 0)
	a.await(a.write("old"))
	bringBack := takeAway(t, dir)
	a.write("last")
	a.Eventually("the claim is warned", func() bool { return strings.Contains(a.API.Warning(a.volume.ID, "ArchiveBehind"), "not a directory") })
	a.Refused(a.volume.Delete(), codes.Unavailable, "until that has its last state")
	a.node.Stop()
	a.node.Start()
	a.Refused(a.volume.Delete(), codes.Unavailable, "until that has its last state")
	bringBack()
	a.Must(a.volume.Delete())
	if left := time.Until(a.await(1).Expires()); left < archive.DefaultHistory-time.Hour || left > archive.DefaultHistory {
		t.Errorf("the archive expires in %v", left)
	}
	a.expect("last")(a.restore(a.Rig, a.node, "again", "", 0))
}

func TestADamagedArchiveMakesNoVolume(t *testing.T) {
	dir := shelf(t)
	a := newArchived(t, "file://"+dir, nil, 0)
	a.await(a.write("f"))
	parts, err := filepath.Glob(filepath.Join(dir, a.name.String(), "parts", "*"))
	a.Must(err)
	for _, part := range parts {
		a.Must(errors.Join(os.Rename(part, part+".away"), os.Mkdir(part, 0o700)))
	}
	a.Refused(errOf(a.restore(a.Rig, a.node, "again", "", 0)), codes.Unavailable, "the store failed")
	for _, part := range parts {
		a.Must(errors.Join(os.Remove(part), os.WriteFile(part, []byte(drivertest.Noise(100)), 0o600)))
	}
	a.Refused(errOf(a.restore(a.Rig, a.node, "again", "", 0)), codes.InvalidArgument, "damaged")
	if images(a.node) != 1 {
		t.Error("an image is left")
	}
}

func TestARetriedRestoreFindsItsVolume(t *testing.T) {
	a := newArchived(t, "file://"+t.TempDir(), nil, 0)
	no := a.write("f")
	a.await(no)
	moment := fmt.Sprint("cp:", no)
	a.expect("f")(a.restore(a.Rig, a.node, "again", moment, 0))
	a.API.SetEntitlements("default", "second")
	a.expect("f")(a.restore(a.Rig, a.node, "again", moment, 0))
	// Only an answer lets the provisioner delete the volume of a claim that has gone meanwhile.
	a.API.SetClaim("again", cluster.Claim{Object: cluster.Object{Gone: true}})
	a.expect("f")(a.node.TryCreate(drivertest.Spec{Name: "again", Parameters: drivertest.ClaimParameters()}))
}

func TestAVolumeThatChangesHandsNeverGoesToItsOldOwner(t *testing.T) {
	testenv.Need(t, testenv.FUSE)
	a := newArchived(t, "file://"+t.TempDir(), nil, 0)
	a.node.StartFUSEHost(testenv.Binary(t))
	old := a.write("first")
	a.await(old)
	a.API.SetDown(true)
	a.API.SetOwner("data", cluster.Owner{Namespace: "other", NamespaceUID: "second", Claim: "claim"})
	a.Must(errors.Join(a.volume.Stage(), a.volume.Publish()))
	a.volume.WriteSynced("f", "second")
	time.Sleep(3 * time.Second) // three intervals
	a.API.SetDown(false)
	a.volume.Unmount()
	a.Eventually("the volume is deleted", func() bool { return a.volume.Delete() == nil })
	a.expect("first")(a.restore(a.Rig, a.node, "old owner", "", 0))
	a.name.NamespaceUID = "second"
	a.API.SetEntitlements("default", "second")
	a.expect("second")(a.restore(a.Rig, a.node, "new owner", "", 0))
}

func TestAStoreMustBeOneOfTheCharts(t *testing.T) {
	a := newArchived(t, "file://"+t.TempDir(), nil, 0)
	a.await(1)
	a.Refused(errOf(a.TryCreate(drivertest.Spec{Name: "v", Parameters: map[string]string{"archive": "mian"}})), codes.InvalidArgument, "which are: main")
	a.Refused(a.volume.Modify(map[string]string{"archive": "mian"}), codes.InvalidArgument, "which are: main")
	a.Must(a.volume.Modify(map[string]string{"archive": "none"}))
	a.Eventually("the archive that it has left has an end", func() bool { return !a.await(1).Expires().IsZero() })
	a.Must(a.volume.Modify(map[string]string{"archive": "main"}))
	if !a.await(a.write("f")).Expires().IsZero() {
		t.Error("the archive is in use again, and still has an end")
	}
	// An administrator's way out when a store is gone for good.
	a.Must(os.RemoveAll(filepath.Join(a.Archives, "main")))
	a.Must(a.volume.Delete())
}

func TestAFullAndBusyClaimOutlastsItsStoresOutage(t *testing.T) {
	const size, piece = 64 << 20, 256 << 10
	testenv.Need(t, testenv.FUSE)
	dir := shelf(t)
	a := newArchived(t, "file://"+dir, nil, size)
	a.node.StartFUSEHost(testenv.Binary(t))
	var cleaning sync.WaitGroup
	t.Cleanup(cleaning.Wait)
	cleaning.Go(func() {
		if err := cleaner.Run(t.Context(), cleaner.Config{Pool: a.node.Config.Pool}); err != nil {
			t.Error(err)
		}
	})
	a.Must(errors.Join(a.volume.Stage(), a.volume.Publish()))
	content := []byte(drivertest.Noise(size * 8 / 10))
	a.volume.WriteSynced("f", string(content))
	f, err := os.OpenFile(a.volume.Path("f"), os.O_WRONLY, 0)
	a.Must(err)
	overwrite := func(total int) {
		for range total / piece {
			off := rand.IntN(len(content) - piece)
			copy(content[off:], drivertest.Noise(piece))
			_, err := f.WriteAt(content[off:off+piece], int64(off))
			a.Must(errors.Join(err, f.Sync()))
		}
	}
	overwrite(size / 2)
	a.await(2)
	bringBack := takeAway(t, dir)
	overwrite(2 * size)
	bringBack()
	overwrite(size / 2)
	a.Must(f.Close())
	a.volume.Unmount()
	a.Must(a.volume.Delete())
	a.expect(string(content))(a.restore(a.Rig, a.AddNode("b"), "again", "", size))
}
