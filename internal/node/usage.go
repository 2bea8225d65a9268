package node

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// Usage says how full a volume is.
type Usage struct {
	Size, Used int64 // in bytes
	// Block says that the inodes mean nothing to the volume's user.
	Block              bool
	Inodes, UsedInodes int64
}

// Usage measures the volume at path. It first takes no lock, so as not to wait
// behind a long call. An unmount that is half done can then look like a fault, so
// it checks one under the lock.
func (n *Node) Usage(ctx context.Context, id, path string) (u Usage, _ error) {
	v, err := n.Volume(id)
	if err != nil {
		return u, err
	}
	measure := func(v pool.Volume) error {
		files, err := n.volumeAt(v, path)
		if err == nil {
			u, err = n.usage(v, files)
		}
		return err
	}
	if err = measure(v); err != nil && !errors.Is(err, api.ErrNotMounted) {
		err = n.withVolume(ctx, id, measure)
	}
	return u, err
}

// volumeAt checks that the volume works at a caller's volume_path, and gives a
// mount of its files.
func (n *Node) volumeAt(v pool.Volume, given string) (string, error) {
	path, err := n.pools.MountPoint("volume_path", given)
	if err != nil {
		return "", fmt.Errorf("volume %s %w at %.200q", v.Key, api.ErrNotMounted, given)
	}
	m, ours, err := n.mountAt(v.Key, path)
	if err != nil {
		return "", err
	}
	if !ours {
		return "", fmt.Errorf("volume %s %w at %q", v.Key, api.ErrNotMounted, path)
	}
	if m, err = n.filesBehind(v.Key, *m); err != nil {
		return "", err
	}
	if m == nil {
		return "", fmt.Errorf("volume %s is %w: its FUSE server has died; the next stage or publish starts another", v.Key, api.ErrNotStaged)
	}
	return m.Path, nil
}

// usage counts as used the blocks of the present and those that only snapshots
// hold. The kernel's own figure will not do, since it includes history and
// garbage, so there the newest checkpoint stands for the present. On FUSE that
// may lack changes that are synced, in the redo log.
func (n *Node) usage(v pool.Volume, path string) (Usage, error) {
	opened, err := volume.OpenMount(path, n.Pool.Image(v.Key))
	if err != nil {
		return Usage{}, err
	}
	defer opened.Close()
	stat, err := opened.CheckpointStat()
	if err != nil {
		return Usage{}, err
	}
	newest, err := opened.Checkpoints(stat.Newest, 1)
	if err != nil {
		return Usage{}, err
	}
	if len(newest) == 0 {
		return Usage{}, fmt.Errorf("volume %s does not list its newest checkpoint, %d", v.Key, stat.Newest)
	}
	var st unix.Statfs_t
	if err := unix.Statfs(path, &st); err != nil {
		return Usage{}, fmt.Errorf("statfs %s: %w", path, err)
	}
	used, inodes := int64(newest[0].Blocks)*int64(v.Settings.BlockSize), int64(newest[0].Inodes)
	if st.Type == unix.FUSE_SUPER_MAGIC && opened.Whole() {
		used, inodes = int64(st.Blocks-st.Bfree)*st.Frsize, int64(st.Files-st.Ffree)
	}
	// The cleaner's report may be older than the last snapshot's removal.
	if stat.Snapshots > 0 {
		used += n.Pool.View().Status(v.Key).Snapshots
	}
	return Usage{Size: v.Size, Used: used, Block: v.Block, Inodes: int64(st.Files), UsedInodes: inodes}, nil
}
