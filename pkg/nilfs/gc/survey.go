package gc

import (
	"math/rand/v2"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// surveySegments is how many segments a survey samples, which puts its
// estimates within a few percent of the volume's size.
const surveySegments = 256

// Usage says what fills a volume, in bytes. Snapshots and History are estimates.
type Usage struct {
	Live      int64 // the newest checkpoint
	Snapshots int64 // existing by snapshots, but not by the present
	History   int64 // used by other checkpoints only
	// Required is the part of History that Config.MinHistory keeps. Only Cleaner.Survey gives it.
	Required int64
	Free     int64 // that writers may take without any cleaning
	Oldest   time.Time
	SetAside []nilfs.SegmentNo // damaged segments
}

// Survey finds out what fills a volume. It changes nothing.
func Survey(v Volume) (Usage, error) { return new(Cleaner).Survey(v, time.Time{}) }

// Survey is the function of that name, and also measures Usage.Required.
func (c *Cleaner) Survey(v Volume, now time.Time) (Usage, error) {
	p, err := newPass(v)
	if err != nil {
		return Usage{}, err
	}
	if err := p.listCheckpoints(); err != nil {
		return Usage{}, err
	}
	blockSize := int64(p.geo.BlockSize)
	u := Usage{
		Live:   int64(p.checkpoints[len(p.checkpoints)-1].Blocks) * blockSize,
		Free:   max(int64(p.stat.Clean)-int64(p.geo.ReservedSegments()), 0) * p.geo.SegmentBytes(),
		Oldest: p.checkpoints[0].Time, SetAside: p.setAside,
	}
	var snapshots []nilfs.CheckpointNo
	for _, cp := range p.checkpoints {
		if cp.Snapshot {
			snapshots = append(snapshots, cp.No)
		}
	}
	required := p.existing[newTimeline(p.checkpoints, now).start(c.MinHistory) : len(p.existing)-1]
	var seen, inSnapshots, inHistory, inRequired float64
	for _, i := range spreadOver(len(p.idle), surveySegments) {
		t, err := p.sample(p.idle[i])
		if err != nil {
			continue // damage is for the scrubber to report
		}
		seen += float64(t.Blocks)
		for _, s := range t.samples {
			switch {
			case s.end == ondisk.Forever:
			case anyWithin(snapshots, s.lifetime):
				inSnapshots += t.weight
			case p.existing.overlaps(s.lifetime):
				if inHistory += t.weight; anyWithin(required, s.lifetime) {
					inRequired += t.weight
				}
			}
		}
	}
	scale := float64(p.used*blockSize) / max(seen, 1)
	u.Snapshots, u.History, u.Required = int64(inSnapshots*scale), int64(inHistory*scale), int64(inRequired*scale)
	return u, nil
}

// spreadOver picks at most limit indexes below count, one from each equal part.
func spreadOver(count, limit int) []int {
	indexes := make([]int, min(count, limit))
	for i := range indexes {
		from, to := i*count/len(indexes), (i+1)*count/len(indexes)
		indexes[i] = from + rand.IntN(to-from)
	}
	return indexes
}
