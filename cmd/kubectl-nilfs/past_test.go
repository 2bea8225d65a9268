package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// edit changes the volume in one checkpoint, dated some time ago, and gives that.
func (r *rig) edit(ago time.Duration, change func(*nilfs.Tree) error) string {
	r.t.Helper()
	at := time.Now().Add(-ago)
	v, err := volume.Image(r.volume.Image).OpenEngine(nilfs.Options{Manual: true, Now: func() time.Time { return at }})
	r.Must(err)
	r.Must(change(v.Engine().Present()))
	no, err := v.Sync()
	r.Must(errors.Join(err, v.Close()))
	return fmt.Sprint("cp:", no)
}

// notes runs the plugin, and gives what it says beside its result.
func (r *rig) notes(args ...string) string {
	r.t.Helper()
	r.run(args...)
	return r.said.String()
}

func TestDeletedDirectoryLeadsToItsLastWholeState(t *testing.T) {
	r, dest := newRig(t), t.TempDir()
	var dir nilfs.Attr
	files := map[string]nilfs.Attr{}
	r.edit(50*time.Minute, func(t *nilfs.Tree) (err error) {
		dir, err = t.Create(nilfs.RootIno, "reports", nilfs.NewFile{Mode: ondisk.ModeDir | 0o755})
		for _, name := range []string{"q3", "q4"} {
			if err == nil {
				files[name], err = t.Create(dir.Ino, name, nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
			}
		}
		return err
	})
	last := r.edit(40*time.Minute, func(t *nilfs.Tree) error {
		_, err := t.WriteAt(files["q4"].Ino, []byte("final"), 0)
		return err
	})
	r.edit(30*time.Minute, func(t *nilfs.Tree) error { return t.Unlink(dir.Ino, "q3") })
	r.edit(30*time.Minute-5*time.Second, func(t *nilfs.Tree) error {
		return errors.Join(t.Unlink(dir.Ino, "q4"), t.Rmdir(nilfs.RootIno, "reports"))
	})

	r.match(`\n`+last+` .* the last before: 2 files removed, 5 bytes\n`, r.run("history", "data"))
	at := r.match(`undo data:reports --at `+last+` .*\n.* cp data:reports \. --at (\S+)`, r.run("history", "data", "reports"))[1]
	r.match(`^Copied 2 files \(5 bytes\)`, r.run("cp", "data:reports", dest, "--at", at))
	r.match(`^Using `+last+` \(.*\), 5m\ds before the moment asked for. Nothing changed in between.\n$`, r.notes("diff", "data", "--from", "35m"))
	r.refuses("is not mounted for writing: start a pod", "undo", "data:reports")
}

func TestStatusGivesTheRangeThatIsCovered(t *testing.T) {
	r := newRig(t)
	var nos []nilfs.CheckpointNo
	for _, age := range []time.Duration{5 * time.Hour, 4 * time.Hour, 3 * time.Hour, 2 * time.Hour} {
		no, err := drivertest.WriteDated(r.volume.Image, time.Now().Add(-age), "f", age.String())
		r.Must(err)
		nos = append(nos, no)
	}
	v, err := volume.Image(r.volume.Image).OpenInProcess(true)
	r.Must(err)
	r.Must(errors.Join(v.DeleteCheckpoints([]nilfs.CheckpointNo{1, nos[1]}), v.Close()))
	r.match(`(?s)\((179|180)m ago\)|\(3h ago\).*history has gaps`, r.run("status", "data"))
	r.refuses(fmt.Sprintf("available on either side: cp:%d of", nos[0]), "cp", "data:f", "-", "--at", "3h30m")
}

func TestStatusSaysThatThePoolCannotLend(t *testing.T) {
	r := newRig(t)
	for keepFree, says := range map[string]bool{"0": false, "100%": true} {
		r.node.Stop()
		r.node.Config.KeepFree = keepFree
		r.node.Start()
		r.awaitService()
		if out := r.run("status", "data"); strings.Contains(out, "pool is too full to lend") != says {
			t.Errorf("with %s kept free:\n%s", keepFree, out)
		}
	}
}

func TestTerminatingClaimIsToldHowToSaveIt(t *testing.T) {
	r := newRig(t)
	r.put(claimsPath+"/data", strings.Replace(r.get(claimsPath+"/data"), `"uid"`, `"deletionTimestamp": "2026-03-01T10:00:00Z", "uid"`, 1))
	commands := [][]string{{"restore", "data", "--at", "now", "--to", "new"}, {"snapshot", "data", "--at", "now"}, {"backup", "data"}}
	for _, command := range commands {
		r.refuses(`kubectl patch pv pv -p '{"spec": {"persistentVolumeReclaimPolicy": "Retain"}}'`, command...)
	}
	r.Must(r.node.Volume(r.volume.ID, drivertest.Access{}).Modify(map[string]string{"keepDeleted": "1d"}))
	for _, command := range commands {
		r.refuses("kubectl nilfs undelete data", command...)
	}
	r.run("cp", "data:/", t.TempDir(), "--at", "now")
}

func TestReadingManyMomentsLeavesTheHoldOfOneThatWasUsed(t *testing.T) {
	r := newRig(t)
	r.write("used", "1")
	past, err := volume.Image(r.volume.Image).OpenPast(t.Context(), 0)
	r.Must(err)
	used := past.Checkpoint()
	r.Must(errors.Join(past.Hold(t.Context(), used), past.Close()))
	r.run("ls", "data", "--at", fmt.Sprint("cp:", used))
	for i := range 40 {
		_, err := r.try("", "ls", "data", "--at", r.write(fmt.Sprint(i), "1"))
		r.Must(err)
	}
	if holds := volume.Image(r.volume.Image).Notes().Holds; len(holds) != 1+16 || holds[0].No != used {
		t.Errorf("cp:%d was used, and the holds are %v", used, holds)
	}
}
