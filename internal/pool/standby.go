package pool

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

// A standby is a volume whose record is in standbyFile. Its image is a replica, which takes
// room, borrows and is cleaned like any other, but no call can use it. The time of
// the record's file is when it last lacked nothing, and longAgo until then.

// ErrStandby means that a volume or its snapshot is only a copy here.
var ErrStandby = fmt.Errorf("is %w on this node, which has only a copy: the volume is moving, or another node has it", api.ErrUnavailable)

func (e *entry) refusal() error {
	if e.standby {
		return fmt.Errorf("volume %s %w", e.Key, ErrStandby)
	}
	return nil
}

// file is where the record is.
func (e *entry) file() string {
	switch {
	case e.standby:
		return standbyFile
	case e.deleted:
		return deletedFile
	}
	return volumeFile
}

// rename changes what a volume is, by moving its record to another file. The caller syncs the directory.
func (p *Pool) rename(e *entry, file string, deletedAt time.Time) error {
	if err := os.Rename(p.path(e.Key, e.file()), p.path(e.Key, file)); err != nil {
		return err
	}
	defer p.suspect(e.Key)
	p.mu.Lock()
	defer p.mu.Unlock()
	e.deleted, e.standby, e.deletedAt = file == deletedFile, file == standbyFile, deletedAt
	if file == volumeFile {
		p.listed.add(e.Key)
		p.names[e.Name] = e.Key
	} else if p.listed.remove(e.Key); p.names[e.Name] == e.Key {
		delete(p.names, e.Name)
	}
	for name := range e.refs {
		if name.kind == Snapshot && e.standby {
			p.listedSnapshots.remove(name.key)
		} else if name.kind == Snapshot {
			p.listedSnapshots.add(name.key)
		}
	}
	return nil
}

// rewrite changes the record wherever it is, and keeps its file's time.
func (p *Pool) rewrite(e *entry, v Volume) error {
	if v == e.Volume {
		return nil
	}
	path := p.path(e.Key, e.file())
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if err := rewriteDatedRecord(path, v, info.ModTime()); err != nil {
		return err
	}
	p.mu.Lock()
	e.Volume = v
	p.mu.Unlock()
	p.suspect(e.Key)
	return syncDir(p.path(e.Key))
}

// Held is anything that a pool has under a volume's key.
type Held struct {
	Volume
	Deleted, Standby bool
	// Current is when a standby last lacked nothing. It is zero until then.
	Current time.Time
}

// Held fails only for a key that has nothing, or a damaged record.
func (p *Pool) Held(key ids.Key) (Held, error) {
	e, err := p.usable(key)
	if err != nil {
		return Held{}, err
	}
	p.mu.Lock()
	h := Held{Volume: e.Volume, Deleted: e.deleted, Standby: e.standby}
	p.mu.Unlock()
	if !h.Standby {
		return h, nil
	}
	if info, err := os.Stat(p.path(key, standbyFile)); err == nil && info.ModTime().After(longAgo) {
		h.Current = info.ModTime()
	}
	return h, nil
}

// Born gives the node in the ID of a volume or snapshot, or "" where that is the pool's own.
func (p *Pool) Born(kind ids.Kind, key ids.Key) ids.Node {
	p.mu.Lock()
	defer p.mu.Unlock()
	if e := p.volumes[key]; e != nil && kind == ids.Volume {
		return e.Born
	} else if e := p.snapshots[key]; e != nil && kind == ids.Snapshot {
		return e.refs[refName{Snapshot, key}].Born
	}
	return ""
}

// CreateStandby makes an empty standby, with the key of v and the UUID of its source.
func (p *Pool) CreateStandby(v Volume, uuid [16]byte) error {
	if p.Holds(v.Key) {
		return fmt.Errorf("volume %s: %w", v.Key, fs.ErrExist)
	}
	_, err := p.add(v, standbyFile, func(v *Volume, image string) error {
		if err := p.makeImage(volume.Image(image), *v); err != nil {
			return err
		}
		return volume.Image(image).SetUUID(uuid)
	})
	return err
}

func (p *Pool) standby(key ids.Key) (*entry, error) {
	e, err := p.usable(key)
	if err == nil && !e.standby {
		err = fmt.Errorf("a standby of volume %s %w", key, ErrNotFound)
	}
	return e, err
}

// SetStandby replaces a standby's record.
func (p *Pool) SetStandby(v Volume) error {
	e, err := p.standby(v.Key)
	if err != nil {
		return err
	}
	return p.rewrite(e, v)
}

// SetCurrent notes that a standby has all that was written until then. A crash may take the note back.
func (p *Pool) SetCurrent(key ids.Key, at time.Time) error {
	return os.Chtimes(p.path(key, standbyFile), at, at)
}

// SetRefs replaces those of a standby's references that travel. Their checkpoints must be marked.
func (p *Pool) SetRefs(key ids.Key, refs []Ref) error {
	e, err := p.standby(key)
	if err != nil {
		return err
	}
	for _, old := range p.Refs(key) {
		if old.Kind.travels() && !slices.ContainsFunc(refs, old.same) {
			if err := p.dropRef(e, old); err != nil {
				return err
			}
		}
	}
	for _, r := range refs {
		if r.Volume = key; p.Has(r) {
			continue
		}
		if _, ok := ids.ParseKey(string(r.Key)); !ok || !r.Kind.travels() {
			return api.Invalidf("a reference of the kind %.40q has the key %.80q", r.Kind, r.Key)
		}
		if _, err := p.Snapshot(r.Key); r.Kind == Snapshot && !errors.Is(err, ErrNotFound) {
			return fmt.Errorf("snapshot %s %w, of another volume", r.Key, api.ErrConflict)
		}
		if err := writeRecord(p.path(key, refsDir, r.name().file()), r); err != nil {
			return err
		}
		if err := syncDir(p.path(key, refsDir)); err != nil {
			return err
		}
		p.indexRef(e, r)
	}
	return nil
}

func (r Ref) same(other Ref) bool {
	return r.name() == other.name() && r.Checkpoint == other.Checkpoint && r.Born == other.Born && r.Group == other.Group
}

// Demote turns a volume that was closed cleanly into a standby that lacks nothing.
func (p *Pool) Demote(key ids.Key, revision ids.Revision) error {
	if err := cmp.Or(p.update(key, func(v *Volume) { v.Revision = revision }), p.ClearStage(key), os.Chtimes(p.path(key, volumeFile), time.Now(), time.Now())); err != nil {
		return err
	}
	e, err := p.usable(key)
	if err != nil {
		return err
	}
	if err := p.rename(e, standbyFile, time.Time{}); err != nil {
		return err
	}
	return syncDir(p.path(key))
}

// Promote turns a standby into the volume.
func (p *Pool) Promote(key ids.Key, epoch ids.Epoch, revision ids.Revision) error {
	e, err := p.standby(key)
	if err != nil {
		return err
	}
	v := e.Volume
	if _, err := p.VolumeNamed(v.Name); err == nil {
		return fmt.Errorf("another volume %q %w", v.Name, api.ErrConflict)
	}
	v.Epoch, v.Revision = epoch, revision
	if err := p.rewrite(e, v); err != nil {
		return err
	}
	if err := p.rename(e, volumeFile, time.Time{}); err != nil {
		return err
	}
	return syncDir(p.path(key))
}

// DropStandby removes a standby, as soon as no read-only restore needs its image.
func (p *Pool) DropStandby(key ids.Key) error {
	e, err := p.standby(key)
	if err != nil {
		return err
	}
	// From here on it must not pass for whole.
	if err := p.SetCurrent(key, longAgo); err != nil {
		return err
	}
	if err := p.SetRefs(key, nil); err != nil {
		return err
	}
	return p.delete(e, longAgo)
}
