package pool

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// statusFile has a directory to itself, because a record is written through a
// temporary file beside it, and the driver writes its own at the same time.
const statusFile = "cleaner/status.json"

// View is a pool directory as seen by a process that does not own it.
type View string

// View gives the pool as others see it.
func (p *Pool) View() View { return View(p.dir) }

// ViewOf gives the pool and the key of an image that lies in one.
func ViewOf(image volume.Image) (View, ids.Key, bool) {
	dir := filepath.Dir(string(image))
	key, ok := ids.ParseKey(filepath.Base(dir))
	v := View(filepath.Dir(filepath.Dir(dir)))
	return v, key, ok && v.Image(key) == image
}

func (v View) path(key ids.Key, name string) string {
	return filepath.Join(string(v), volumesDir, string(key), name)
}

// Image gives a volume's image.
func (v View) Image(key ids.Key) volume.Image { return volume.Image(v.path(key, imageFile)) }

// Volume reads the record of a volume that is not deleted.
func (v View) Volume(key ids.Key) (Volume, error) {
	record, err := readRecord[Volume](v.path(key, volumeFile))
	record.Key = key
	return record, err
}

// Keys lists the volumes, deleted ones too, without reading a record.
func (v View) Keys() (keys []ids.Key, _ error) {
	entries, err := os.ReadDir(filepath.Join(string(v), volumesDir))
	for _, e := range entries {
		if key, ours := ids.ParseKey(e.Name()); ours {
			keys = append(keys, key)
		}
	}
	return keys, err
}

// StagedAt gives the path of a staged volume that has an image of its own, and
// for any other volume "".
func (v View) StagedAt(key ids.Key) (string, error) {
	s, err := readRecord[Stage](v.path(key, stageFile))
	if s.Shared || errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return s.Path, err
}

// Staged gives the paths that StagedAt can give.
func (v View) Staged() (map[ids.Key]string, error) {
	keys, err := v.Keys()
	paths := map[ids.Key]string{}
	for _, key := range keys {
		if path, _ := v.StagedAt(key); path != "" {
			paths[key] = path
		}
	}
	return paths, err
}

// Status is what the cleaner last found in a volume. It is only a report:
// nothing is lost with it.
type Status struct {
	// Updated is when the status last changed. An idle volume's stays as it is.
	Updated time.Time `json:"updated"`
	// Live, Snapshots and History are the bytes that the present holds, that only
	// snapshots add and that only other checkpoints add. Free needs no cleaning.
	Live      int64 `json:"liveBytes"`
	Snapshots int64 `json:"snapshotBytes"`
	History   int64 `json:"historyBytes"`
	Free      int64 `json:"freeBytes"`
	// Required is the part of History that minHistory keeps.
	Required int64     `json:"minHistoryBytes,omitempty"`
	Oldest   time.Time `json:"oldestCheckpoint"`
	LastPass time.Time `json:"lastPass,omitzero"`
	// HistoryCut is when history last had to give way to writes.
	HistoryCut time.Time `json:"historyCut,omitzero"`
	// Full says that space is short and nothing more can be reclaimed.
	Full bool `json:"full,omitempty"`
	// Damaged lists segments that failed their checksums and are set aside.
	Damaged []nilfs.SegmentNo `json:"damagedSegments,omitempty"`
	// Error is why the cleaner's last attempt failed.
	Error     string          `json:"error,omitempty"`
	ScrubFrom nilfs.SegmentNo `json:"scrubFrom,omitempty"`
}

// Held gives the bytes that cannot give way.
func (s Status) Held() int64 { return s.Live + s.Snapshots + s.Required }

func (s Status) validate() error {
	if s.Updated.IsZero() {
		return errors.New("it lacks a time")
	}
	return nil
}

// Status reads a volume's status, which is zero if there is no usable one.
func (v View) Status(key ids.Key) Status {
	s, _ := readRecord[Status](v.path(key, statusFile))
	return s
}

// SetStatus writes a volume's status.
func (v View) SetStatus(key ids.Key, s Status) error {
	write := rewriteRecord[Status]
	if _, err := readRecord[Status](v.path(key, statusFile)); errors.Is(err, ErrNewer) {
		return err
	} else if err != nil {
		write = writeRecord[Status] // an unreadable report must not stop the next
	}
	if err := os.Mkdir(filepath.Dir(v.path(key, statusFile)), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return write(v.path(key, statusFile), s)
}
