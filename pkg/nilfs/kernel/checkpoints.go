package kernel

import (
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

func (i cpInfo) checkpoint() nilfs.Checkpoint {
	return nilfs.Checkpoint{
		No:        i.no,
		Time:      time.Unix(i.time, 0),
		Snapshot:  i.flags&ondisk.CheckpointSnapshot != 0,
		Minor:     i.flags&ondisk.CheckpointMinor != 0,
		NewBlocks: i.newBlocks,
		Blocks:    i.blocks,
		Inodes:    i.inodes,
	}
}

// CheckpointStat implements nilfs.Control.
func (c *Client) CheckpointStat() (nilfs.CheckpointStat, error) {
	var s cpStat
	if err := getCPStat.call(c, &s); err != nil {
		return nilfs.CheckpointStat{}, err
	}
	return nilfs.CheckpointStat{Newest: s.next - 1, Checkpoints: s.checkpoints, Snapshots: s.snapshots}, nil
}

// Checkpoints implements nilfs.Control.
func (c *Client) Checkpoints(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	var list []nilfs.Checkpoint
	// The kernel refuses 0, and a range that would overflow.
	for from = max(from, 1); len(list) < limit && from < math.MaxUint64-maxPage; {
		room := min(limit-len(list), maxPage)
		page, err := exchange(c, getCPInfo, make([]cpInfo, room), uint64(from), modeCheckpoint)
		if err != nil {
			return nil, err
		}
		for _, info := range page {
			list, from = append(list, info.checkpoint()), info.no+1
		}
		if len(page) < room {
			break
		}
	}
	return list, nil
}

// Snapshots implements nilfs.Control.
func (c *Client) Snapshots(from nilfs.CheckpointNo, limit int) ([]nilfs.Checkpoint, error) {
	if limit <= 0 || from >= math.MaxUint64-maxPage {
		return nil, nil
	}
	// The kernel follows a linked list, which can be entered only at its head
	// or at a snapshot. A caller who is paging names the number after one.
	var list []nilfs.Checkpoint
	buf := make([]cpInfo, min(limit, maxPage-1)+1)
	for at, lost := max(from, 1)-1, nilfs.CheckpointNo(0); ; {
		page, err := exchange(c, getCPInfo, buf, uint64(at), modeSnapshot)
		switch {
		case err != nil:
			return nil, err
		case len(page) == 0 && at == 0:
			return list, nil
		case len(page) == 0 && at == lost:
			return nil, ondisk.Corruptf("the list of snapshots leads to checkpoint %d, which is not one", at)
		case len(page) == 0:
			// No snapshot, or one that lost its mark just now.
			at, lost = 0, at
			continue
		}
		for _, info := range page {
			if info.no >= from {
				list, from = append(list, info.checkpoint()), info.no+1
			}
			if at = info.nextSnapshot; at == 0 || len(list) == limit {
				return list, nil
			} else if at <= info.no {
				return nil, ondisk.Corruptf("the list of snapshots turns back after %d", info.no)
			}
		}
	}
}

// SetSnapshot implements nilfs.Control.
func (c *Client) SetSnapshot(no nilfs.CheckpointNo, snapshot bool) error {
	missing := fmt.Errorf("checkpoint %d: %w", no, nilfs.ErrNoCheckpoint)
	switch found, err := c.Checkpoints(no, 1); {
	case err != nil:
		return err
	case len(found) == 0 || found[0].No != no:
		return missing
	case found[0].Snapshot == snapshot:
		return nil
	}
	arg := cpMode{no: no, mode: modeCheckpoint}
	if snapshot {
		arg.mode = modeSnapshot
	}
	err := changeCPMode.call(c, &arg)
	if errors.Is(err, unix.EBUSY) {
		// The newest checkpoint counts as mounted. Its mark is a change that
		// is not yet written, so a sync makes a newer one.
		if _, err = c.Sync(); err == nil {
			err = changeCPMode.call(c, &arg)
		}
	}
	if errors.Is(err, unix.ENOENT) {
		return missing
	}
	return err
}

// DeleteCheckpoints implements nilfs.Control.
func (c *Client) DeleteCheckpoints(nos []nilfs.CheckpointNo) error {
	stat, err := c.CheckpointStat()
	if err != nil {
		return err
	}
	var busy error
	for _, no := range nos {
		if no == 0 || no > stat.Newest {
			continue
		}
		// The kernel would delete the newest, without which it cannot mount.
		err := nilfs.ErrBusy
		if no != stat.Newest {
			err = deleteCheckpoint.call(c, &no)
		}
		if errors.Is(err, nilfs.ErrBusy) {
			busy = fmt.Errorf("checkpoint %d is a snapshot or the newest: %w", no, nilfs.ErrBusy)
		} else if err != nil && !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
	return busy
}
