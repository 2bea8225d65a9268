package nilfs

import "github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"

// maxDirtyBytes bounds the changes that wait in memory.
const maxDirtyBytes = 32 << 20

// spaceRequest is what a change asks of the free space.
type spaceRequest struct {
	blocks int // of data that it adds
	leave  int // how many quarters of the reserve must stay untouched
}

// The reserve is there for the cleaner. Changes that can lead to more room may
// take part of it, so that a full volume can always be emptied.
var (
	growing   = spaceRequest{leave: 4}
	shrinking = spaceRequest{leave: 2}
	freeing   = spaceRequest{leave: 1}
)

// freeBlocks is how many blocks the log can still take.
func (v *Volume) freeBlocks() (int, error) {
	h, err := v.sufile.header()
	return int(h.Clean)*v.geo.BlocksPerSegment + v.log.rest(), err
}

func (v *Volume) reservedBlocks() int { return int(v.geo.ReservedSegments()) * v.geo.BlocksPerSegment }

// pendingBlocks is about how much of the log the changes in memory will take.
func (v *Volume) pendingBlocks() int { return v.dirty + v.dat.retiredBlocks() }

func (v *Volume) admit(need spaceRequest) error {
	free, err := v.freeBlocks()
	if err != nil {
		return err
	}
	if v.replaying {
		need.leave = 0 // it was admitted once, and recovery has taken some room since
	}
	if free-v.unsettled-v.pendingBlocks()-need.blocks < v.reservedBlocks()*need.leave/4 {
		return ErrNoSpace
	}
	return nil
}

// spill writes changes to the log, without a checkpoint, once they outgrow
// memory. Logging a block can dirty others, so the limit also shrinks with the
// free space: whatever is in memory must always fit.
func (v *Volume) spill() error {
	free, err := v.freeBlocks()
	if err != nil {
		return err
	}
	if err := v.dat.boundRetired(); err != nil {
		return err
	}
	limit := min(maxDirtyBytes/v.blockSize, free/8)
	if v.dirty <= limit {
		return nil
	}
	if err := v.present.writeData(); err != nil || v.dirty <= limit*3/4 {
		return err
	}
	return inOrder(v.present.flush, v.cpfile.flush, v.dat.flush)
}

// Usage says how full the volume is.
func (v *Volume) Usage() (u Usage, err error) {
	err = v.view(func() error {
		h, err := v.sufile.header()
		g := v.geo
		u = Usage{
			Total:     int64(g.Segments)*g.SegmentBytes() - g.Offset(g.FirstDataBlock),
			Reserved:  int64(g.ReservedSegments()) * g.SegmentBytes(),
			Free:      max(int64(h.Clean)*g.SegmentBytes()-int64(v.pendingBlocks()*g.BlockSize), 0),
			Live:      int64(v.present.blocks) * int64(g.BlockSize),
			Files:     v.present.inodes,
			Unnamed:   len(v.present.orphans),
			BlockSize: g.BlockSize,
		}
		if ifile := v.present.ifile.file; ifile != nil { // the present may be damaged
			u.InFiles = max(u.Live-int64(ifile.Sectors)*ondisk.SectorBytes, 0)
		}
		return err
	})
	return u, err
}
