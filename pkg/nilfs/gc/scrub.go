package gc

import (
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// scrubWindow is how many segments one step looks at, whatever the volume's size.
const scrubWindow = 256

// Scrub verifies the checksums of the first segment in use at or after from,
// and sets it aside if they fail. It gives where to go on, or 0 at the end.
// A long run of clean segments takes several calls.
func Scrub(v Volume, from nilfs.SegmentNo) (next nilfs.SegmentNo, damaged []Damage, err error) {
	p := &pass{Volume: v}
	if p.geo, err = v.Geometry(); err != nil {
		return from, nil, err
	}
	stat, err := v.SegmentStat()
	if err != nil {
		return from, nil, err
	} else if uint64(from) >= stat.Segments {
		return 0, nil, nil
	}
	p.geo.Segments = stat.Segments
	p.logs = chain.NewReader(v.Device, p.geo)
	window, err := v.Segments(from, scrubWindow)
	if err != nil {
		return from, nil, err
	}
	for _, s := range window {
		if s.Flags != ondisk.SegmentDirty {
			continue
		}
		if _, _, err = p.readSummaries(s, p.logs.Verify); err != nil {
			err = p.reject(s.No, err)
		}
		return s.No + 1, p.result.Damaged, err
	}
	if len(window) < scrubWindow {
		return 0, nil, nil
	}
	return from + scrubWindow, nil, nil
}
