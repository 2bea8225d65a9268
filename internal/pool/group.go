package pool

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

const groupsDir = "groups"

// Group is the record of a group snapshot. It is written after the references
// of its members and removed before them, so a group is made whole or not at all.
type Group struct {
	Key     ids.Key   `json:"-"`
	Name    string    `json:"name"` // in the request
	Created time.Time `json:"created"`
	// Snapshots are the keys of its members, those that were deleted since too.
	Snapshots []ids.Key `json:"snapshots"`
}

func (g Group) validate() error {
	if g.Name == "" || len(g.Snapshots) == 0 {
		return errors.New("it lacks a name or members")
	}
	return nil
}

func (p *Pool) groupPath(key ids.Key) string {
	return filepath.Join(p.dir, groupsDir, string(key)+".json")
}

// Group reads the record of a group snapshot.
func (p *Pool) Group(key ids.Key) (Group, error) {
	g, err := readRecord[Group](p.groupPath(key))
	if errors.Is(err, fs.ErrNotExist) {
		return g, fmt.Errorf("group snapshot %s %w", key, ErrNotFound)
	}
	g.Key = key
	return g, err
}

// AddGroup records a group snapshot.
func (p *Pool) AddGroup(g Group) error {
	p.grouping.Lock()
	defer p.grouping.Unlock()
	if err := writeRecord(p.groupPath(g.Key), g); err != nil {
		return err
	}
	return syncDir(filepath.Join(p.dir, groupsDir))
}

// DropGroup removes the record of a group snapshot, if there is one.
func (p *Pool) DropGroup(key ids.Key) error {
	if err := remove(p.groupPath(key)); err != nil {
		return err
	}
	return syncDir(filepath.Join(p.dir, groupsDir))
}
