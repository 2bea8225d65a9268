package kernel

import (
	"fmt"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// rollbackThenCleanerd goes back to a checkpoint that is no snapshot. Once that is
// deleted, only the present holds its blocks.
func rollbackThenCleanerd(t *testing.T) {
	img := blankImage(t, 160<<20)
	img.mkfs(t, 4096, 128)
	snapshots := map[nilfs.CheckpointNo]manifest{}
	m := img.mount(t, 0)
	edit(t, directory(m.dir), 0)
	snapshots[snapshot(t, m)] = directory(m.dir).manifest(t)
	edit(t, directory(m.dir), 1)
	put(t, directory(m.dir), "/only-then", noise(7, 1<<20))
	to, want := try(m.Sync()).in(t), directory(m.dir).manifest(t)
	must(t, directory(m.dir).remove("/only-then"))
	edit(t, directory(m.dir), 2)
	try(m.Sync()).in(t)
	before := directory(m.dir).manifest(t)
	m.done()

	rollback := func(no nilfs.CheckpointNo) (undo nilfs.CheckpointNo) {
		out := run(t, testenv.Binary(t), "rollback", string(img), "--at", fmt.Sprint("cp:", no))
		var stamp string
		try(fmt.Sscanf(out, "Rolled back to checkpoint %d of %s The state before is snapshot %d", &no, &stamp, &undo)).in(t)
		img.fsck(t)
		return undo
	}
	undo := rollback(to)
	snapshots[undo] = before

	m = img.mount(t, 0)
	must(t, m.DeleteCheckpoints([]nilfs.CheckpointNo{to}))
	collect(t, m)
	m.done()
	img.fsck(t)
	readBoth(t, img, snapshots).portable().mustEqual(t, want.portable(), "the present is not the checkpoint rolled back to")

	rollback(undo)
	readBoth(t, img, snapshots).mustEqual(t, before, "the rollback is not undone")
}
