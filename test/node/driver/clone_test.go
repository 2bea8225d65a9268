package driver

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// copyingNote is logged where a clone was tried, and a copy made.
const copyingNote = "Copying a volume's files"

func poolUse(d *drivertest.Driver) int64 {
	var st unix.Statfs_t
	unix.Sync()
	d.Must(unix.Statfs(d.Config.Pool, &st))
	return int64(st.Blocks-st.Bfree) * st.Frsize
}

// expectDetached fails if an unmounted clone shows more of its source than the files of one moment.
func expectDetached(t *testing.T, d *drivertest.Driver, clone, source drivertest.Volume, absent string) {
	t.Helper()
	clone.Check()
	v, err := volume.Image(clone.Image).OpenEngine(nilfs.Options{ReadOnly: true})
	d.Must(err)
	defer v.Close()
	list, err := volume.List(v)
	d.Must(err)
	for _, cp := range list {
		tree, err := v.Engine().At(cp.No)
		d.Must(err)
		if _, err := tree.FS().Open(absent); err == nil || cp.Snapshot {
			t.Errorf("the clone has its source's checkpoint %+v", cp)
		}
		d.Must(tree.Close())
	}
	if sb, _, err := volume.Image(source.Image).Superblock(); err != nil || sb.UUID == v.Engine().UUID() {
		t.Errorf("the clone has its source's UUID, or %v", err)
	}
}

func hasBallast(v drivertest.Volume) bool {
	_, err := os.Stat(v.Image + ".ballast")
	return err == nil
}

// cloneWithNoDriver leaves a clone as a driver does that is killed just after making it.
func cloneWithNoDriver(t *testing.T, d *drivertest.Driver, snapshot string) drivertest.Volume {
	p, err := pool.Open(d.Config.Pool)
	d.Must(err)
	s, key := snapshotter.New(p), ids.Key(drivertest.KeyOf(snapshot))
	ref, err := p.Snapshot(key)
	d.Must(err)
	v, err := p.Volume(ref.Volume)
	d.Must(err)
	v.Name = "late"
	v, err = s.Copy(t.Context(), v, snapshotter.Source{Snapshot: key})
	d.Must(errors.Join(err, s.Close(), p.Close()))
	return d.Volume(ids.ID{Kind: ids.Volume, Node: ids.NodeOf(d.Config.NodeID), Key: v.Key}.String(), drivertest.Access{})
}

// The source is 80% full and busy. The disk is filled up once the clones exist.
func quickClonesStayReservedOnXFS(t *testing.T, d *drivertest.Driver) {
	const size = 20 * mib
	d.PoolOn("xfs", 900, t.TempDir())
	source := d.Start().Mounted(spec{Name: "source", Size: size})
	cold, old := drivertest.Noise(size*7/10), drivertest.Noise(size/10)
	source.WriteSynced("secret", "removed before the snapshot")
	source.Snapshot("earlier")
	d.Must(os.Remove(source.Path("secret")))
	source.WriteSynced("cold", cold)
	source.WriteSynced("hot", old)
	snapshot := source.Snapshot("s")

	var writer sync.WaitGroup
	stop := make(chan struct{})
	writer.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			default:
			}
			if err := source.TryWriteSynced("hot", fmt.Sprint(i, old[:100_000])); err != nil {
				t.Error(err)
				return
			}
		}
	})
	before := poolUse(d)
	restored := d.Create(spec{Name: "restored", Size: 2 * size, From: snapshot})
	cloned := d.Create(spec{Name: "cloned", Size: size, From: source.ID, Parameters: map[string]string{"provisioning": "thin"}})
	close(stop)
	writer.Wait()
	if strings.Contains(d.Log(), copyingNote) {
		t.Fatal("a clone was copied")
	}
	if taken := poolUse(d) - before; taken < 2*size+size/2 {
		t.Errorf("the clones have set aside only %d bytes", taken)
	}

	d.Stop()
	late := cloneWithNoDriver(t, d, snapshot)
	if !hasBallast(late) {
		t.Fatal("a thick clone has no ballast")
	}
	d.Fill(filepath.Join(d.Config.Pool, "filler"))
	d.Start()
	for _, v := range []drivertest.Volume{restored, cloned, late} {
		d.Eventually("the clone has its own blocks", func() bool { return !hasBallast(v) })
	}
	expectDetached(t, d, restored, source, "secret")
	expectDetached(t, d, cloned, source, "secret")
	d.Must(errors.Join(late.Stage(), late.Publish()))
	late.Expect("hot", old)
	d.Fill(filepath.Join(d.Config.Pool, "more filler"))
	// Each log goes round.
	for _, v := range []drivertest.Volume{source, late} {
		for range 60 {
			v.WriteSynced("hot", old)
		}
		v.Expect("cold", cold)
		v.Unmount()
		v.Check()
	}
	for _, v := range []drivertest.Volume{restored, cloned} {
		if got, err := drivertest.ReadIdle(v.Image, "cold"); err != nil || got != cold {
			t.Errorf("%s differs: %v", v.ID, err)
		}
	}
}

func quickClonesTakeWritesWhileTheyGetTheirBlocks(t *testing.T, d *drivertest.Driver) {
	const size, files = 100 * mib, 20
	d.PoolOn("xfs", 1500, t.TempDir())
	source, content := d.Start().Mounted(spec{Name: "source", Size: size}), drivertest.Noise(size*8/10/files)
	for i := range files {
		source.WriteSynced(fmt.Sprint(i), content)
	}
	clone := d.Mounted(spec{Name: "clone", Size: size, From: source.ID})
	rounds := 0
	for ; rounds == 0 || hasBallast(clone); rounds++ {
		clone.WriteSynced("0", fmt.Sprint("clone", rounds, content[:100_000]))
		source.WriteSynced("0", fmt.Sprint("source", rounds, content[:100_000]))
	}
	t.Log("rounds of writes meanwhile:", rounds)
	for name, v := range map[string]drivertest.Volume{"source": source, "clone": clone} {
		v.Unmount()
		v.Check()
		for file, want := range map[string]string{"0": fmt.Sprint(name, rounds-1, content[:100_000]), "1": content, fmt.Sprint(files - 1): content} {
			if got, err := drivertest.ReadIdle(v.Image, file); err != nil || got != want {
				t.Errorf("the %s's file %s differs: %v", name, file, err)
			}
		}
	}
}

func thinClonesShareBlocksOnBtrfs(t *testing.T, d *drivertest.Driver) {
	thin := map[string]string{"provisioning": "thin"}
	d.PoolOn("btrfs", 900, t.TempDir())
	source, content := d.Start().Mounted(spec{Name: "source", Size: 64 * mib, Parameters: thin}), drivertest.Noise(48*mib)
	source.WriteSynced("f", content)
	snapshot := source.Snapshot("s")
	source.WriteSynced("later", "not in the snapshot")
	before := poolUse(d)
	clone := d.Create(spec{Name: "clone", Size: 64 * mib, From: snapshot, Parameters: thin})
	if taken := poolUse(d) - before; taken > 16*mib {
		t.Errorf("the clone has taken %d bytes", taken)
	}
	expectDetached(t, d, clone, source, "later")
	source.Unmount()
	d.Must(source.Delete())
	d.Must(d.DropSnapshot(snapshot))
	d.Must(clone.Stage())
	d.Must(clone.Publish())
	clone.Expect("f", content)
	clone.Unmount()

	// A reflink would switch copy-on-write on again for a thick source.
	thick := d.Create(spec{Name: "thick"})
	d.Create(spec{Name: "of thick", From: thick.ID, Parameters: thin})
	if !strings.Contains(d.Log(), "only XFS") {
		t.Error("a thick volume shares its blocks")
	}
}

func quickClonesYieldToCopies(t *testing.T, d *drivertest.Driver) {
	d.PoolOn("xfs", 900, t.TempDir())
	source := d.Start().Mounted(spec{Name: "source"})
	source.WriteSynced("f", "content")
	snapshot := source.Snapshot("s")
	_, err := source.Expand(200 * mib)
	d.Must(err)
	for reason, parameters := range map[string]map[string]string{"another size": {"blockSize": "1024"}, "can borrow": {"historyLimit": "0"}} {
		v := d.Create(spec{Name: reason, From: snapshot, Parameters: parameters})
		if got, err := drivertest.ReadIdle(v.Image, "f"); err != nil || got != "content" || !strings.Contains(d.Log(), reason) {
			t.Errorf("%s: got %q, %v", reason, got, err)
		}
		if left, _ := filepath.Glob(filepath.Join(d.Config.Pool, "*", "*", "*.ballast")); len(left) > 0 {
			t.Errorf("%s is left", left)
		}
	}
	source.Unmount()
}
