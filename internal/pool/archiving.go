package pool

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// archivingFile has a directory to itself, as statusFile has.
const archivingFile = "archive/state.json"

// Archiving is what a node remembers of a volume's archive. It holds no secret.
type Archiving struct {
	// Store is where the volume has been archived Since, under NamespaceUID.
	Store        string    `json:"store"`
	Since        time.Time `json:"since"`
	NamespaceUID string    `json:"namespaceUID,omitempty"`
	// Current is a time at which the archive lacked nothing, but perhaps not the latest.
	Current time.Time `json:"current,omitzero"`
	// LeftUntil is when the last archive that the volume has left for another expires.
	LeftUntil time.Time `json:"leftUntil,omitzero"`
	// The archive must forget all before ForgottenCheckpoint, and before the state at ForgottenTime.
	ForgottenCheckpoint nilfs.CheckpointNo `json:"forgottenCheckpoint,omitempty"`
	ForgottenTime       time.Time          `json:"forgottenTime,omitzero"`
}

func (Archiving) validate() error { return nil }

// Archiving reads a volume's record, which is zero if there is no usable one.
func (p *Pool) Archiving(key ids.Key) Archiving {
	a, _ := readRecord[Archiving](p.path(key, archivingFile))
	return a
}

// SetArchiving writes it durably. Calls for one volume must not overlap, but need not have its lock.
func (p *Pool) SetArchiving(key ids.Key, a Archiving) error {
	path := p.path(key, archivingFile)
	if err := os.Mkdir(filepath.Dir(path), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := rewriteRecord(path, a); err != nil {
		return err
	}
	return errors.Join(syncDir(filepath.Dir(path)), syncDir(p.path(key)))
}
