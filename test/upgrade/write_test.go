package upgrade

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/node/history"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

var newFixture = flag.String("write", "", "first add a fixture of this `name`")

const (
	firstFiles = `
		mkdir -p deep/er many; chown 1000:2000 deep; chmod 2750 deep
		seq 1 9000 >deep/er/numbers; ln deep/er/numbers twin; ln -s deep/er/numbers link; mkfifo fifo
		for i in $(seq 100); do echo $i >many/file-with-a-long-name-$i; done
		printf odd >"$(printf 'odd\377\n name')"; yes same | head -c 600000 >repeats; truncate -s 3M sparse; echo end >>sparse`
	laterFiles = `
		mv deep/er moved; rm twin many/*-1*; chmod 600 sparse; echo changed | dd of=repeats bs=1 seek=300000 conv=notrunc; echo new >new
		fallocate -p -o 0 -l 65536 repeats`
)

type spec = drivertest.Spec

func keyOf(id string) ids.Key { return ids.Key(drivertest.KeyOf(id)) }

// writeFixture makes every kind of record, and packs the pool as a power cut would leave it.
func writeFixture(t *testing.T, d *drivertest.Driver, dir string) {
	d.Must(errors.Join(os.MkdirAll(filepath.Dir(dir), 0o755), os.Mkdir(dir, 0o755)))
	w := want{Volumes: map[string]content{}, Snapshots: map[string]content{}}
	describe := func(v drivertest.Volume) content {
		return content{Block: v.Block, ReadOnly: v.Access == drivertest.ReadOnlyMany, Size: drivertest.Size, Digest: digest(d, v)}
	}
	snapshot := func(v drivertest.Volume, name string) string {
		id := v.Snapshot(name)
		w.Snapshots[id] = describe(v)
		return id
	}
	shell := func(v drivertest.Volume, script string) { run(t, nil, "sh", "-ec", `cd "$0"`+script, v.Target) }

	parameters := drivertest.ClaimParameters()
	parameters["blockSize"], parameters["blocksPerSegment"], parameters["minHistory"] = "1024", "256", "90s"
	files := d.Start().Mounted(spec{Name: "files", Parameters: parameters, Access: drivertest.Access{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER}})
	shell(files, firstFiles)
	first := snapshot(files, "first")
	shell(files, laterFiles)
	second := snapshot(files, "second")
	at := func(i int) string { return fmt.Sprint("cp:", files.Marks()[i]) }
	for i, args := range [][]string{{"--at", at(0)}, {"--from", at(0), "--at", at(1)}} {
		stream := run(t, nil, d.Config.Executable, append([]string{"send", files.Target}, args...)...)
		d.Must(os.WriteFile(filepath.Join(dir, streamFiles[i]), stream, 0o644))
	}
	w.Streams = []content{w.Snapshots[first], w.Snapshots[second]}
	request := drivertest.SnapshotRequest("past", files.ID)
	request.Parameters["at"] = at(0)
	past, err := d.CreateSnapshot(t.Context(), request)
	d.Must(err)
	w.Snapshots[past.GetSnapshot().GetSnapshotId()] = w.Snapshots[first]

	disk := d.Mounted(spec{Name: "disk", Access: drivertest.Block, Parameters: thin})
	d.Must(os.WriteFile(disk.Target, []byte(strings.Repeat("sector ", 10_000)), 0))
	group, err := d.TryGroup("group", files, disk)
	d.Must(err)
	w.Groups, w.Snapshots[files.In(group)], w.Snapshots[disk.In(group)] = []string{group.GetGroupSnapshotId()}, describe(files), describe(disk)

	deleted := d.Mounted(spec{Name: "deleted", Parameters: thin})
	deleted.Write("f", "outlives its volume")
	snapshot(deleted, "orphan")
	deleted.Unmount()
	d.Must(deleted.Delete())

	rolled := d.Mounted(spec{Name: "rolled back", From: files.ID, Parameters: map[string]string{"provisioning": "thin", "at": at(0)}})
	w.Volumes[rolled.ID] = describe(rolled)
	dropped := rolled.Snapshot("dropped")
	rolled.Write("mistake", "undone")
	rolled.Unmount()

	reader := d.Create(spec{Name: "reader", From: first, Access: drivertest.ReadOnlyMany})
	d.Must(d.Inline("inline").PublishInline("size", "16Mi"))
	d.Eventually("the cleaner has reported", func() bool { return !pool.View(d.Config.Pool).Status(keyOf(files.ID)).Updated.IsZero() })
	files.WriteSynced("last", "synced, and never unmounted")
	for _, v := range []drivertest.Volume{files, disk, reader} {
		w.Volumes[v.ID] = describe(v)
	}
	d.Stop()
	addRareRecords(t, d, rolled, dropped, second)

	archive, err := os.Create(filepath.Join(dir, poolFile))
	d.Must(err)
	d.Must(errors.Join(pack(d.Config.Pool, archive), archive.Close()))
	encoded, err := json.MarshalIndent(w, "", "  ")
	d.Must(errors.Join(err, os.WriteFile(filepath.Join(dir, wantFile), append(encoded, '\n'), 0o644)))
}

// addRareRecords makes those that take a cluster or a crash: of a rollback to a
// snapshot, of that snapshot's deletion half done, and of a broken copy to another node.
func addRareRecords(t *testing.T, d *drivertest.Driver, rolled drivertest.Volume, to, lent string) {
	p, err := pool.Open(d.Config.Pool)
	d.Must(err)
	defer p.Close()
	snapshots := snapshotter.New(p)
	r, err := p.Snapshot(keyOf(to))
	d.Must(err)
	_, err = history.New(p, snapshots).Rollback(t.Context(), keyOf(rolled.ID), when.Checkpoint(r.Checkpoint))
	d.Must(errors.Join(err, p.DropRef(r)))

	gone, out := io.Pipe()
	d.Must(gone.Close())
	err = snapshots.Lend(t.Context(), out, "elsewhere", func() (snapshotter.Source, error) { return snapshotter.Source{Snapshot: keyOf(lent)}, nil })
	if !errors.Is(err, io.ErrClosedPipe) {
		t.Fatalf("the copy ended with %v", err)
	}
}

func run(t *testing.T, input io.Reader, program string, args ...string) []byte {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdin, cmd.Stderr = input, &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v: %s", args, err, &complaints)
	}
	return out
}
