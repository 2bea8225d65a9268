package cleaner

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

const (
	// judgeTime is how long one pass may spend on finding landmarks.
	// To catch up it may spend as long as has passed since the last, up to maxJudgeTime.
	judgeTime, maxJudgeTime = 250 * time.Millisecond, 2 * time.Second
	// While writers have room, it does so at most this often, and takes at most this share of the time.
	judgeInterval, judgeShare = 250 * time.Millisecond, 10
	// noteInterval is how often the findings are noted when only their extent has grown.
	noteInterval = 30 * time.Second
)

// judge knows what a volume's checkpoints are worth.
type judge struct {
	finder landmark.Finder
	// newest is the checkpoint through which nothing is left to do, or 0.
	newest nilfs.CheckpointNo
	// behind says that time ran out, and the next pass has more to compare.
	behind bool
	ended  time.Time
	took   time.Duration

	noted   landmark.Findings
	notedAt time.Time
}

// rank gives the worth of each checkpoint for one pass. It needs the maintenance lock.
func (w *worker) rank(ctx context.Context, s *session, goal gc.Goal) (gc.Ranker, error) {
	pins, err := s.volume.Pins()
	weak, weakErr := s.volume.WeakPins()
	if err := cmp.Or(err, weakErr); err != nil {
		return nil, err
	}
	named, landmarks := map[nilfs.CheckpointNo]gc.Rank{}, func(nilfs.CheckpointNo) gc.Rank { return gc.Rank{} }
	// A volume that keeps no history is asked to forget, and only a reader delays that.
	if w.current.History == 0 && w.current.MinHistory == 0 {
		w.judge = judge{}
	} else {
		notes, now := s.volume.Notes(), time.Now()
		if err := w.findLandmarks(ctx, s, notes.Findings, goal); err != nil {
			return nil, err
		}
		landmarks = w.judge.finder.Ranker()
		for _, h := range notes.Listed {
			if h.Active(now) && landmarks(h.No).Class < gc.Unusual {
				named[h.No] = gc.Rank{Class: gc.Unusual}
			}
		}
		for _, h := range notes.Holds {
			if h.Active(now) {
				named[h.No] = gc.Rank{Class: gc.Held, Weight: h.Until.Unix()}
			}
		}
	}
	// A weak pin outlasts history, but takes no landmark's room.
	for _, no := range weak {
		r, ok := named[no]
		if !ok {
			r = landmarks(no)
		}
		if r.Class < gc.Unusual {
			r = gc.Rank{Class: gc.Unusual}
		}
		r.Ageless = true
		named[no] = r
	}
	for _, no := range pins {
		named[no] = gc.Rank{Class: gc.Held, Weight: math.MaxInt64}
	}
	return func(no nilfs.CheckpointNo) gc.Rank {
		if r, ok := named[no]; ok {
			return r
		}
		return landmarks(no)
	}, nil
}

func (w *worker) findLandmarks(ctx context.Context, s *session, noted landmark.Findings, goal gc.Goal) error {
	j, began := &w.judge, time.Now()
	pause, limit := judgeShare*j.took, judgeTime
	// What has not been judged does not give way, and cleaning around it costs more than judging.
	if j.behind && !goal.KeepHistory {
		pause, limit = j.took, min(max(began.Sub(j.ended), judgeTime), maxJudgeTime)
	}
	if !goal.Urgent && goal.Bytes > 0 && began.Sub(j.ended) < max(judgeInterval, pause) {
		return nil
	}
	if stat, err := s.volume.CheckpointStat(); err != nil || stat.Newest == j.newest {
		return err
	}
	list, err := volume.List(s.volume)
	if err != nil {
		return err
	}
	j.finder.Adopt(noted, list)
	j.finder.Forget(list)
	if j.newest, j.behind = 0, false; j.finder.Pending(list) {
		// Cleaning must go on without: a checkpoint that is not judged only goes later.
		if err := w.compare(ctx, s, list, limit, goal.Bytes == 0); err != nil {
			w.log.Error(err, "Cannot look for landmarks")
		}
	}
	if !j.finder.Pending(list) {
		j.newest = list[len(list)-1].No
	}
	j.ended = time.Now()
	j.took = j.ended.Sub(began)

	found := j.finder.Findings()
	if !slices.Equal(found.Notable, j.noted.Notable) || found.Through != j.noted.Through && time.Since(j.notedAt) > noteInterval {
		j.noted, j.notedAt = found, time.Now()
		if err := s.volume.NoteFindings(ctx, found); err != nil {
			w.log.V(2).Info("Cannot note the landmarks", "err", err)
		}
	}
	return nil
}

// compare runs the finder for a while. At leisure it stops early for a change that waits, such as a snapshot.
func (w *worker) compare(ctx context.Context, s *session, list []nilfs.Checkpoint, limit time.Duration, atLeisure bool) error {
	// This spares the reader of a mount all the logs since the superblocks, and
	// brings every listed checkpoint into the image. It takes a checkpoint's room.
	if s.volume.Engine() == nil && w.last.Clean >= w.geo.ReservedSegments()/2 {
		if err := s.gcVolume().Settle(); err != nil {
			return err
		}
	}
	return s.volume.Inspect(func(open func() (*nilfs.Volume, error)) (failure error) {
		engine, err := open()
		if err != nil {
			return err
		}
		stat, err := engine.CheckpointStat()
		if err != nil {
			return err
		}
		list = list[:max(sort.Search(len(list), func(i int) bool { return list[i].No > stat.Newest }), 1)]
		for j, began, awaited := &w.judge, time.Now(), false; j.finder.Pending(list) && ctx.Err() == nil; {
			if j.behind = time.Since(began) > limit || atLeisure && awaited; j.behind {
				break
			}
			failure = cmp.Or(failure, j.finder.Step(engine, list))
			awaited, err = s.volume.Awaited()
			failure = cmp.Or(failure, err)
		}
		return failure
	})
}
