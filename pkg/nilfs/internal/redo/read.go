package redo

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxGap is far more checkpoints than are ever under way at once.
const maxGap = 1 << 12

type record struct {
	frame
	change []byte
}

// Records is what a log contains.
type Records struct{ sorted []record }

// Read gives the whole records of the mount that h names.
func Read(log io.ReaderAt, size int64, h Header) (r Records, _ error) {
	if !h.Open() {
		return r, nil
	}
	ring := make([]byte, max(min(size, MaxSize)-ringStart, 0))
	if _, err := log.ReadAt(ring, ringStart); err != nil && !errors.Is(err, io.EOF) {
		return r, fmt.Errorf("reading the redo log: %w", err)
	}
	for {
		at := bytes.Index(ring, h.nonce[:])
		if at < 0 {
			break
		}
		ring = ring[at:]
		if f, change, ok := unseal(ring); ok {
			r.sorted, ring = append(r.sorted, record{f, change}), ring[frameBytes+len(change):]
		} else {
			ring = ring[1:]
		}
	}
	slices.SortFunc(r.sorted, func(a, b record) int { return cmp.Compare(a.seq, b.seq) })
	return r, nil
}

// Len counts the records.
func (r Records) Len() int { return len(r.sorted) }

// After gives the records that follow on a checkpoint with none missing. It fails
// where later records prove that more was durable than the image and they contain.
func (r Records) After(newest ondisk.CheckpointNo) (Records, error) {
	if len(r.sorted) == 0 {
		return r, nil
	}
	last := r.sorted[len(r.sorted)-1]
	if last.durable > newest || last.checkpoint > newest+maxGap {
		return Records{}, ondisk.Corruptf("the redo log follows checkpoint %d, but the image ends at %d", last.durable, newest)
	}
	first := slices.IndexFunc(r.sorted, func(r record) bool { return r.checkpoint > newest })
	if first < 0 {
		return Records{}, nil
	}
	rest, whole := r.sorted[first:], 0
	if rest[0].previous <= newest {
		for whole < len(rest) && rest[whole].seq == rest[0].seq+seq(whole) && rest[whole].checkpoint <= last.checkpoint {
			whole++
		}
	}
	missing := rest[0].seq + seq(whole)
	if whole == 0 {
		missing--
	}
	if whole < len(rest) && last.flushed >= missing {
		return Records{}, ondisk.Corruptf("record %d of the redo log was synced, and is damaged", missing)
	}
	return Records{rest[:whole]}, nil
}

// Each calls apply for each change in order, until one fails.
func (r Records) Each(apply func(*Change) error) error {
	for _, record := range r.sorted {
		change, c := Change{Checkpoint: record.checkpoint}, codec{bytes: record.change, decoding: true}
		if c.fields(&change); c.failed {
			return ondisk.Corruptf("record %d of the redo log is malformed", record.seq)
		}
		change.Data = c.bytes
		if err := apply(&change); err != nil {
			return fmt.Errorf("record %d of the redo log: %w", record.seq, err)
		}
	}
	return nil
}
