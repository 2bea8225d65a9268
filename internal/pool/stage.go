package pool

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// spareBytes are enough for the stage records of a few hundred volumes.
const spareBytes = 1 << 20

// Stage says where a volume was last staged. It is written before the mount
// and outlives a reboot, so only the mount table says what is mounted.
type Stage struct {
	Path    string   `json:"path"`
	Options []string `json:"options,omitempty"`
	// Sole is where the volume was last published for a single writer.
	Sole string `json:"sole,omitempty"`
	// Shared is that of the volume: there is nothing to clean.
	Shared bool `json:"shared,omitempty"`

	stored bool // it was read from the pool
}

func (s Stage) validate() error {
	if !filepath.IsAbs(s.Path) {
		return errors.New("it lacks a path")
	}
	return nil
}

// Stage gives a volume's stage record, which is zero if there is none. Being
// only a hint, a damaged one counts as none.
func (p *Pool) Stage(key ids.Key) (Stage, error) {
	s, err := readRecord[Stage](p.path(key, stageFile))
	var unreadable *fs.PathError
	if errors.Is(err, ErrNewer) || errors.As(err, &unreadable) && !errors.Is(err, fs.ErrNotExist) {
		return Stage{}, err
	}
	s.stored = err == nil
	return s, nil
}

// SetStage writes a volume's stage record, even if the disk is full: a thick
// volume owns all the room it needs, and must not be kept from its pod.
//
// A record that came from Stage describes the same mount as before, and keeps
// the fields that this program does not know. Any other describes a new mount,
// and inherits nothing.
func (p *Pool) SetStage(key ids.Key, s Stage) error {
	if _, err := p.Stage(key); err != nil {
		return err
	}
	write := writeRecord[Stage]
	if s.stored {
		write = rewriteRecord[Stage]
	}
	err := write(p.path(key, stageFile), s)
	if errors.Is(err, syscall.ENOSPC) {
		if err := errors.Join(remove(filepath.Join(p.dir, spareFile)), syncDir(p.dir)); err != nil {
			return err
		}
		err = write(p.path(key, stageFile), s)
	}
	if err != nil {
		return err
	}
	return syncDir(p.path(key))
}

// ClearStage removes a volume's stage record.
func (p *Pool) ClearStage(key ids.Key) error {
	if _, err := p.Stage(key); err != nil {
		return err
	}
	return remove(p.path(key, stageFile))
}

// refillSpare sets aside room for SetStage. If there is none now, it is tried
// again with the next image.
func (p *Pool) refillSpare() {
	f, err := os.OpenFile(filepath.Join(p.dir, spareFile), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	_ = unix.Fallocate(int(f.Fd()), 0, 0, spareBytes)
}
