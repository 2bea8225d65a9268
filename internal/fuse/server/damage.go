package server

import (
	"context"
	"fmt"
	"log"
	"sync"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	// maxDamaged files are named. Each name takes a walk of the tree.
	maxDamaged = 5
	// damagePause is how often damage that is known already is noted again.
	damagePause = time.Minute
)

// damageReporter tells of the reads that fail their checksums.
type damageReporter struct {
	found  chan nilfs.Ino // 0 for what belongs to no file of the mount
	record *record        // may be nil
}

func newDamageReporter(r *record) damageReporter {
	return damageReporter{make(chan nilfs.Ino, 16*maxDamaged), r}
}

// note is for nilfs.Options.Damaged.
func (d damageReporter) note(e *nilfs.ChecksumError) {
	var ino nilfs.Ino
	if len(e.Files) > 0 {
		ino = e.Files[0]
	}
	select {
	case d.found <- ino:
	default:
	}
}

// start names files by what src has. Stopping waits for all that was noted.
func (d damageReporter) start(src export.Source) (stop func()) {
	const patience = 5 * time.Second
	ctx, cancel := context.WithCancel(context.Background())
	stopping, damage, named := make(chan struct{}), pool.Damage{}, map[nilfs.Ino]bool{0: true}
	report := func(ino nilfs.Ino) {
		if !named[ino] && len(damage.Files) < maxDamaged {
			named[ino], damage.Files = true, append(damage.Files, nameOf(ctx, src, ino))
		} else if time.Since(damage.Time) < damagePause {
			return
		}
		damage.Time = time.Now().UTC()
		d.publish(damage)
	}
	var done sync.WaitGroup
	done.Go(func() {
		for {
			select {
			case ino := <-d.found:
				report(ino)
			case <-stopping:
				for range len(d.found) {
					report(<-d.found)
				}
				return
			}
		}
	})
	return func() {
		close(stopping)
		timer := time.AfterFunc(patience, cancel)
		done.Wait()
		timer.Stop()
		cancel()
	}
}

func nameOf(ctx context.Context, src export.Source, ino nilfs.Ino) string {
	if names := export.Names(ctx, src, []nilfs.Ino{ino}); len(names) > 0 {
		return fmt.Sprintf("%.120q", names[0])
	}
	return fmt.Sprint("inode ", ino)
}

func (d damageReporter) publish(damage pool.Damage) {
	log.Print(damage)
	if d.record == nil {
		return
	}
	if err := d.record.view.SetDamage(d.record.key, damage); err != nil {
		log.Printf("Cannot report damage: %v", err)
	}
}

// present is the export.Source of a volume that this process serves.
type present struct{ engine *nilfs.Volume }

func (p present) Volume() *nilfs.Volume { return p.engine }

func (p present) Do(ctx context.Context, step func(*nilfs.Tree) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return step(p.engine.Present())
}
