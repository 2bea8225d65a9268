//go:build long

package cleaner

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// simulation is a claim of 1 GiB that is 80% full, in memory and under a clock of its own.
type simulation struct {
	t       *testing.T
	dev     *memdev.Device
	v       *nilfs.Volume
	now     time.Time
	finder  landmark.Finder
	cleaner gc.Cleaner
}

const simulatedClaim = 1024 * mib

func (s *simulation) Now() time.Time { return s.now }

func (s *simulation) pass(goal gc.Goal) gc.Result {
	list, err := volume.List(s.v)
	must(s.t, err)
	s.finder.Adopt(landmark.Findings{}, list)
	for s.finder.Forget(list); s.finder.Pending(list); {
		must(s.t, s.finder.Step(s.v, list))
	}
	s.cleaner.Rank = s.finder.Ranker()
	result, err := s.cleaner.Pass(gc.Volume{Control: s.v, Device: s.dev}, s.now, goal)
	must(s.t, err)
	return result
}

// tick ends a second, and keeps 3% to 5% free as the cleaner does.
func (s *simulation) tick() {
	_, err := s.v.Sync()
	must(s.t, err)
	if s.now = s.now.Add(time.Second); s.now.Unix()%600 == 0 {
		s.pass(gc.Goal{})
	}
	for level := int64(3); ; level = 5 {
		u, err := s.v.Usage()
		must(s.t, err)
		missing := max(u.Total*level/100, 48*mib) - (u.Free - u.Reserved)
		if missing <= 0 || !s.pass(gc.Goal{Bytes: missing}).Progress() && !s.pass(gc.Goal{Bytes: missing, Urgent: true}).Progress() {
			return
		}
	}
}

func (s *simulation) create(name string, size int) nilfs.Ino {
	a, err := s.v.Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(s.t, err)
	s.write(a.Ino, 0, size)
	return a.Ino
}

func (s *simulation) write(ino nilfs.Ino, off int64, size int) {
	_, err := s.v.Present().WriteAt(ino, make([]byte, size), off)
	must(s.t, err)
}

// TestReach measures how far back history goes under loads that sync once a second.
func TestReach(t *testing.T) {
	const files = simulatedClaim * 8 / 10
	for _, load := range []struct {
		name string
		span time.Duration
		step func(s *simulation, data nilfs.Ino, second int64)
	}{
		{"append 200 bytes", 25 * time.Hour, func(s *simulation, data nilfs.Ino, second int64) { s.write(data, files+200*second, 200) }},
		{"replace a file of 100 KiB", 8 * time.Hour, func(s *simulation, _ nilfs.Ino, _ int64) {
			s.create("new", 100<<10)
			must(s.t, s.v.Present().Rename(nilfs.RootIno, "new", nilfs.RootIno, "state", true))
		}},
		{"overwrite 1 MiB at random", 2 * time.Hour, func(s *simulation, data nilfs.Ino, _ int64) {
			for range 16 {
				s.write(data, rand.Int64N(files>>16)<<16, 64<<10)
			}
		}},
	} {
		for _, limit := range []int64{200, 0} {
			t.Run(fmt.Sprintf("%s/historyLimit %d%%", load.name, limit), func(t *testing.T) {
				s := &simulation{t: t, now: time.Now().Truncate(time.Second), cleaner: gc.Cleaner{Config: gc.Config{History: 24 * time.Hour}}}
				o := nilfs.FormatOptions{BlocksPerSegment: nilfs.DefaultBlocksPerSegment(simulatedClaim*5/4, 4096)}
				s.dev = memdev.New(nilfs.SizeFor(simulatedClaim*5/4, o) + simulatedClaim*limit/100)
				must(t, nilfs.Format(s.dev, o))
				var err error
				s.v, err = nilfs.Open(s.dev, nilfs.Options{Manual: true, Now: s.Now})
				must(t, err)
				defer s.v.Abort()
				data := s.create("data", files)
				for second := range int64(load.span / time.Second) {
					load.step(s, data, second)
					s.tick()
				}
				covered, err := when.Covered(s.v, s.now)
				must(t, err)
				list, err := volume.List(s.v)
				must(t, err)
				t.Logf("after %v: every moment for %v, single states for %v, in %d checkpoints", load.span, s.now.Sub(covered), s.now.Sub(list[0].Time), len(list))
				if s.now.Sub(list[0].Time) < time.Minute {
					t.Error("hardly any history is left")
				}
			})
		}
	}
}
