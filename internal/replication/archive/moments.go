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
	points := a.head.shown().Points
	list := make([]Moment, len(points))
	for i, p := range points {
		list[i] = Moment{Checkpoint: p.Checkpoint, Time: p.Time, Snapshot: p.Snapshot, Landmark: p.Landmark, Full: p.Base == 0, Bytes: p.Bytes}
		chain, _ := a.head.chain(p) // Restore reports it
		for _, step := range chain {
			list[i].RestoreBytes += step.Bytes
		}
	}
	return list
}

// Bytes gives what the archive takes in its store.
func (a *Archive) Bytes() (sum int64) {
	for _, p := range a.head.Points {
		sum += p.Bytes
	}
	return sum
}

// Find gives the last state that can hold no change made after a moment, and says what lies between
// the two. It refuses a moment in a gap that retention would not have left, as after an outage.
// Of a moment after its newest state, an archive knows nothing.
func (a *Archive) Find(at when.When, now time.Time) (answer when.Answer, newest bool, err error) {
	shown := a.head.shown()
	points := shown.Points
	if len(points) == 0 {
		return answer, false, fmt.Errorf("%w: the archive has no finished moment yet", when.ErrOutOfRange)
	}
	if answer.Checkpoint, err = at.Nearest(listed{head: shown}, now); err != nil {
		return answer, false, err
	}
	i, _ := shown.index(answer.No)
	moment, timed := at.Moment(now)
	if newest = i == len(points)-1; timed && !at.IsPresent() {
		answer.Asked = moment.UTC()
		if !newest {
			answer.Between = when.Before(points[i].Changed, moment)
		}
	}
	if p := points[i]; answer.Between == when.Dropped && !p.standsFor(moment, now) {
		return answer, false, fmt.Errorf("%w: %q (%s) lies in a gap of the archive; available on either side: %s, and %s",
			when.ErrOutOfRange, at, moment.UTC().Format(time.RFC3339), p, points[i+1])
	}
	return answer, newest, nil
}

// standsFor allows twice the gaps that thinning leaves, since pushes do not fall on the periods' bounds.
func (p point) standsFor(moment, now time.Time) bool {
	since := p.Time
	if p.Changed.After(since) {
		since = p.Changed
	}
	return moment.Sub(since) <= max(2*now.Sub(moment)/thinAfter, periods[1])
}

func (p point) String() string {
	return fmt.Sprintf("cp:%d of %s", p.Checkpoint, p.Time.UTC().Format(time.RFC3339))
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
