package server

import (
	"sync"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/fuse"
)

// packingShare of what a volume holds is left beside it, since an image cannot be packed to the last block.
const packingShare = 32

// record follows a volume's record in its pool, which changes while it is mounted.
type record struct {
	view pool.View
	key  ids.Key

	mu    sync.Mutex
	known pool.Volume
}

// recordOf gives nil for an image that lies in no pool.
func recordOf(image volume.Image) *record {
	view, key, inPool := pool.ViewOf(image)
	if !inPool {
		return nil
	}
	return &record{view: view, key: key}
}

// read gives the last one that could be read. This process outlives upgrades, and may meet one that is too new.
func (r *record) read() pool.Volume {
	r.mu.Lock()
	defer r.mu.Unlock()
	if v, err := r.view.Volume(r.key); err == nil {
		r.known = v
	}
	return r.known
}

func (r *record) offersPast() bool {
	v := r.read()
	return v.Settings.PastDir && !v.ReadOnly
}

// quota promises nothing that is only borrowed.
func (r *record) quota(engine *nilfs.Volume) fuse.Quota {
	v := r.read()
	if v.Block {
		return fuse.Quota{}
	}
	held := r.held(engine, v)
	return fuse.Quota{Size: v.Size, Spare: v.Settings.Room(v.Size) - held - held/packingShare}
}

// held gives the bytes that cannot give way. The cleaner measures those of snapshots only now
// and then, so all of the newest one counts until it has seen what was deleted.
func (r *record) held(engine *nilfs.Volume, v pool.Volume) int64 {
	u, _ := engine.Usage()               // statfs reports a failure
	newest, _ := engine.NewestSnapshot() // the cleaner reports a failure
	if newest.No == 0 && v.Settings.MinHistory == 0 {
		return u.Live
	}
	status := r.view.Status(r.key)
	if newest.No == 0 {
		status.Snapshots = 0
	}
	return max(u.Live+status.Snapshots+status.Required, int64(newest.Blocks)*int64(u.BlockSize))
}
