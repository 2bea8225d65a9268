package pool

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// Delete hides a volume, and removes its image unless a reference holds it
// or its settings keep it.
func (p *Pool) Delete(key ids.Key) error {
	e, err := p.usable(key)
	if errors.Is(err, ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	if err := e.refusal(); err != nil {
		return err
	}
	return p.delete(e, time.Now())
}

func (p *Pool) delete(e *entry, at time.Time) error {
	if !e.deleted {
		// The file's time says when, since that takes no free space.
		if err := os.Chtimes(p.path(e.Key, e.file()), at, at); err != nil {
			return err
		}
		if err := p.rename(e, deletedFile, at); err != nil {
			return err
		}
	}
	if err := syncDir(p.path(e.Key)); err != nil {
		return err
	}
	return p.Collect(e.Key)
}

// longAgo is the time of a deletion that is not to be undone.
var longAgo = time.Unix(1, 0)

// Collect removes a volume if it is deleted, and neither kept nor held by a reference.
func (p *Pool) Collect(key ids.Key) error {
	p.mu.Lock()
	e := p.volumes[key]
	unused := e != nil && e.unused()
	p.mu.Unlock()
	if !unused {
		return nil
	}
	dir := p.unfinished(key)
	if err := os.Rename(p.path(key), dir); err != nil {
		return err
	}
	p.mu.Lock()
	delete(p.volumes, key)
	p.mu.Unlock()
	// Were the rename lost in a crash, half a volume would come back as damage.
	if err := syncDir(filepath.Join(p.dir, volumesDir)); err != nil {
		return err
	}
	return os.RemoveAll(dir)
}

func (e *entry) unused() bool { return e.deleted && e.unreferenced() && !e.kept() }

func (e *entry) unreferenced() bool {
	if e.err != nil || len(e.badRefs) > 0 || e.SetAside != "" {
		return false
	}
	for name := range e.refs {
		if name.kind != Undo {
			return false
		}
	}
	return true
}

func (e *entry) keptUntil() time.Time {
	if e.SetAside != "" {
		return e.deletedAt.AddDate(100, 0, 0)
	}
	return e.deletedAt.Add(time.Duration(e.Settings.KeepDeleted))
}

func (e *entry) kept() bool {
	if e.SetAside != "" {
		return e.deleted && e.err == nil && e.SetAside == e.Key
	}
	return e.deleted && e.err == nil && e.Keepable() && time.Now().Before(e.keptUntil())
}

// Keepable reports whether the volume is kept for a while after its deletion.
func (v Volume) Keepable() bool { return v.Settings.KeepDeleted > 0 && !v.Shared() && v.Inline == "" }

// Owner is the claim that had a volume, and what it takes to bind another to it.
type Owner struct {
	Claim
	// NamespaceUID is empty if the claim's namespace was gone already, or could not be told.
	NamespaceUID    string   `json:"namespaceUID,omitempty"`
	StorageClass    string   `json:"storageClass,omitempty"`
	AttributesClass string   `json:"attributesClass,omitempty"`
	AccessModes     []string `json:"accessModes,omitempty"`
	MountOptions    []string `json:"mountOptions,omitempty"`
}

// SetOwner records whose a volume is that is about to be deleted.
func (p *Pool) SetOwner(key ids.Key, o Owner) error {
	return p.update(key, func(v *Volume) { v.Owner = &o })
}

// Kept is a deleted volume that can still be brought back.
type Kept struct {
	Volume
	Deleted, Until time.Time
}

// Kept lists those volumes, in the order of their deletion.
func (p *Pool) Kept() (list []Kept) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range p.volumes {
		if e.kept() {
			list = append(list, Kept{e.Volume, e.deletedAt, e.keptUntil()})
		}
	}
	slices.SortFunc(list, func(a, b Kept) int { return cmp.Or(a.Deleted.Compare(b.Deleted), cmp.Compare(a.Key, b.Key)) })
	return list
}

// GiveUp stops keeping a deleted volume. It does nothing to any other.
func (p *Pool) GiveUp(key ids.Key) error {
	e, err := p.usable(key)
	if err != nil || !e.deleted {
		return err
	}
	if err := os.Chtimes(p.path(key, deletedFile), longAgo, longAgo); err != nil {
		return err
	}
	p.mu.Lock()
	e.deletedAt = longAgo
	p.mu.Unlock()
	return p.Collect(key)
}

// Undelete brings a kept volume back, as if a request with that name had made it
// for a claim. Doing the same again is no error.
func (p *Pool) Undelete(key ids.Key, name string, claim Claim) error {
	e, err := p.usable(key)
	if err != nil {
		return err
	}
	p.mu.Lock()
	v, kept, deleted, deletedAt := e.Volume, e.kept(), e.deleted, e.deletedAt
	_, taken := p.names[name]
	p.mu.Unlock()
	switch {
	case !deleted && v.Name == name:
		return p.endSetAside(e)
	case !kept:
		return fmt.Errorf("a deleted volume %s %w", key, ErrNotFound)
	case taken:
		return fmt.Errorf("another volume has the name %q: %w", name, fs.ErrExist)
	}
	v.Name, v.Claim, v.Owner = name, claim, nil
	if v.SetAside != "" {
		v.Epoch = 0 // its new ID has had no other owner
	}
	path := p.path(key, deletedFile)
	if err := errors.Join(rewriteRecord(path, v), os.Chtimes(path, deletedAt, deletedAt)); err != nil {
		return err
	}
	if err := os.Rename(path, p.path(key, volumeFile)); err != nil {
		return err
	}
	p.mu.Lock()
	e.Volume, e.deleted = v, false
	p.mu.Unlock()
	p.index(e)
	return p.endSetAside(e)
}

// endSetAside comes last, since without that field a deleted volume could be removed.
func (p *Pool) endSetAside(e *entry) error {
	v := e.Volume
	v.SetAside = ""
	return errors.Join(syncDir(p.path(e.Key)), p.rewrite(e, v))
}
