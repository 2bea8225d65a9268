package pool

import (
	"os"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// Beat says that the cleaner is looking after a staged volume. It only dates
// the stage record, which needs neither free space nor a sync.
func (v View) Beat(key ids.Key) error {
	now := time.Now()
	return os.Chtimes(v.path(key, stageFile), now, now)
}

// LastBeat gives the time of a volume's last Beat, or else of its staging.
func (v View) LastBeat(key ids.Key) (time.Time, error) {
	info, err := os.Stat(v.path(key, stageFile))
	if err != nil {
		return time.Time{}, err
	}
	return info.ModTime(), nil
}
