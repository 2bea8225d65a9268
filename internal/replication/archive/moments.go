package archive

import (
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Moment is one state that an archive can restore.
type Moment struct {
	// Checkpoint and Time are the source's.
	Checkpoint nilfs.CheckpointNo `json:"checkpoint"`
	Time       time.Time          `json:"time"`
	Snapshot   bool               `json:"snapshot"`
	// Landmark is the loss that followed, in words.
	Landmark string `json:"landmark,omitempty"`
	Full     bool   `json:"full"`
	// Bytes are stored for this moment alone. Restoring it reads RestoreBytes.
	Bytes        int64 `json:"bytes"`
	RestoreBytes int64 `json:"restoreBytes"`
}

// Moments lists them, the oldest first.
func (a *Archive) Moments() []Moment {
	list := make([]Moment, len(a.head.Points))
	for i, p := range a.head.Points {
		list[i] = Moment{Checkpoint: p.Checkpoint, Time: p.Time, Snapshot: p.Snapshot, Landmark: p.Landmark, Full: p.Base == 0, Bytes: p.Bytes}
		chain, _ := a.head.chain(p) // Restore reports it
		for _, step := range chain {
			list[i].RestoreBytes += step.Bytes
		}
	}
	return list
}

// Find gives the last state that can hold no change made after a moment, and says what
// lies between the two. Of a moment after its newest state, an archive knows nothing.
func (a *Archive) Find(at when.When, now time.Time) (answer when.Answer, newest bool, err error) {
	points := a.head.Points
	if len(points) == 0 {
		return answer, false, fmt.Errorf("%w: the archive has no finished moment yet", when.ErrOutOfRange)
	}
	if answer.Checkpoint, err = at.Nearest(listed{head: a.head}, now); err != nil {
		return answer, false, err
	}
	i, _ := a.head.index(answer.No)
	moment, timed := at.Moment(now)
	if newest = i == len(points)-1; timed && !at.IsPresent() {
		answer.Asked = moment.UTC()
		if !newest {
			answer.Between = when.Before(points[i].Changed, moment)
		}
	}
	return answer, newest, nil
}

// listed shows the points as a volume's checkpoints.
type listed struct {
	nilfs.Control // nil: package when reads only the list
	head          head
}

func (l listed) CheckpointStat() (nilfs.CheckpointStat, error) {
	return nilfs.CheckpointStat{Newest: l.head.Points[len(l.head.Points)-1].Checkpoint, Checkpoints: uint64(len(l.head.Points))}, nil
}

func (l listed) Checkpoints(from nilfs.CheckpointNo, limit int) (list []nilfs.Checkpoint, _ error) {
	first, _ := l.head.index(from)
	for _, p := range l.head.Points[first:min(first+limit, len(l.head.Points))] {
		list = append(list, nilfs.Checkpoint{No: p.Checkpoint, Time: p.Time, Snapshot: p.Snapshot})
	}
	return list, nil
}
