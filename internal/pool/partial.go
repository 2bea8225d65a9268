package pool

import (
	"os"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

const (
	// partialDir has what has arrived of streams from other nodes.
	partialDir = "partial"
	// keepPartial is how long one waits for its copy to go on.
	keepPartial = time.Hour
)

// PartialPath gives the file for what has arrived of a stream into a volume, which need not exist.
func (p *Pool) PartialPath(key ids.Key) string { return filepath.Join(p.dir, partialDir, string(key)) }

// Spare gives what the pool's disk could lend now.
func (p *Pool) Spare() int64 {
	lending, _ := p.View().Lending() // then there is nothing
	return lending.Spare
}

// SweepPartials removes those that nobody has come back for, or with all every one.
func (p *Pool) SweepPartials(all bool) {
	files, _ := os.ReadDir(filepath.Join(p.dir, partialDir)) // one that stays does no harm
	for _, f := range files {
		if info, err := f.Info(); err == nil && (all || time.Since(info.ModTime()) > keepPartial) {
			_ = os.Remove(filepath.Join(p.dir, partialDir, f.Name()))
		}
	}
}
