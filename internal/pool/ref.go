package pool

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// RefKind says who holds a reference.
type RefKind string

// The kinds of reference.
const (
	Snapshot RefKind = "snapshot" // a CSI snapshot
	Copy     RefKind = "copy"     // a restore or clone that is under way
	// Reader is a read-only restore that shows the checkpoint in place.
	Reader RefKind = "reader"
	// Undo is the state before a rollback. It does not outlive its volume.
	Undo RefKind = "undo"
)

// travels reports whether such a reference goes with its volume to another node.
func (k RefKind) travels() bool { return k == Snapshot || k == Undo }

// looseSuffix ends the name of a file whose stem is a checkpoint's number. It
// says that the checkpoint may be marked as a snapshot with nobody holding it.
const looseSuffix = ".loose"

// Ref holds one checkpoint of a volume, and so its image. The checkpoint is
// marked as a snapshot for as long as the record exists.
type Ref struct {
	Kind   RefKind `json:"-"`
	Key    ids.Key `json:"-"` // of the snapshot, or of the volume being made
	Volume ids.Key `json:"-"`

	Name       string             `json:"name,omitempty"` // in the request
	Checkpoint nilfs.CheckpointNo `json:"checkpoint"`
	Size       int64              `json:"size"` // of the volume at the time
	Created    time.Time          `json:"created"`
	// At is the past moment that was asked for, as it was written. Created is
	// then the time of the checkpoint.
	At string `json:"at,omitempty"`
	// RolledTo is the checkpoint that the rollback went back to, for Undo.
	RolledTo nilfs.CheckpointNo `json:"rolledTo,omitempty"`
	// Borrower is the name of the volume on another node that a Copy is for.
	Borrower string `json:"borrower,omitempty"`
	// Group is the key of the group snapshot that a Snapshot is part of.
	Group ids.Key `json:"group,omitempty"`
	// KeepMark says that someone else marked the checkpoint first.
	KeepMark bool `json:"keepMark,omitempty"`
	// Born is the node in the ID of a Snapshot that has come from another.
	Born ids.Node `json:"born,omitempty"`
}

func (r Ref) validate() error {
	if r.Checkpoint == 0 || r.Size <= 0 {
		return errors.New("it lacks a checkpoint or a size")
	}
	if _, ok := ids.ParseKey(string(r.Group)); !ok && r.Group != "" || r.Size > MaxSize {
		return errors.New("its group or its size is impossible")
	}
	return nil
}

type refName struct {
	kind RefKind
	key  ids.Key
}

func (n refName) file() string { return fmt.Sprintf("%s-%s.json", n.kind, n.key) }

func (r Ref) name() refName { return refName{r.Kind, r.Key} }

// owner gives the group or the read-only restore with which a reference ends, if any.
func (r Ref) owner() ids.Key {
	if r.Kind == Reader {
		return r.Key
	}
	return r.Group
}

// holders sums up the references to one checkpoint.
type holders struct {
	count    int
	keepMark bool
}

func (p *Pool) loadRefs(e *entry) error {
	files, err := os.ReadDir(p.path(e.Key, refsDir))
	if err != nil {
		return err
	}
	for _, f := range files {
		if stem, ok := strings.CutSuffix(f.Name(), looseSuffix); ok {
			if no, err := strconv.ParseUint(stem, 10, 64); err == nil {
				e.loose[nilfs.CheckpointNo(no)] = true
			}
		} else if stem, ok := strings.CutSuffix(f.Name(), ".json"); ok {
			kind, key, _ := strings.Cut(stem, "-")
			p.loadRef(e, refName{RefKind(kind), ids.Key(key)}, p.path(e.Key, refsDir, f.Name()))
		}
	}
	return nil
}

func (p *Pool) loadRef(e *entry, name refName, path string) {
	r, err := readRecord[Ref](path)
	if _, ok := ids.ParseKey(string(name.key)); !ok || !slices.Contains([]RefKind{Snapshot, Copy, Reader, Undo}, name.kind) {
		err = fmt.Errorf("record %s is of an unknown kind, perhaps %w", path, ErrNewer)
	}
	if err != nil {
		e.badRefs[name] = err
		if name.kind == Snapshot {
			p.snapshots[name.key] = e
		}
		return
	}
	r.Kind, r.Key, r.Volume = name.kind, name.key, e.Key
	p.indexRef(e, r)
}

func (p *Pool) indexRef(e *entry, r Ref) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e.refs[r.name()] = r
	if owner := r.owner(); owner != "" {
		p.owned[owner] = append(p.owned[owner], r)
	}
	e.holders[r.Checkpoint] = holders{e.holders[r.Checkpoint].count + 1, r.KeepMark}
	if r.Kind == Snapshot {
		p.snapshots[r.Key] = e
		if e.snapshots.add(r.Key); !e.standby {
			p.listedSnapshots.add(r.Key)
		}
	}
}

func (p *Pool) unindexRef(e *entry, r Ref) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(e.refs, r.name())
	same := func(other Ref) bool { return other.Volume == r.Volume && other.name() == r.name() }
	if rest := slices.DeleteFunc(p.owned[r.owner()], same); len(rest) > 0 {
		p.owned[r.owner()] = rest
	} else {
		delete(p.owned, r.owner())
	}
	if h := e.holders[r.Checkpoint]; h.count > 1 {
		e.holders[r.Checkpoint] = holders{h.count - 1, h.keepMark}
	} else {
		delete(e.holders, r.Checkpoint)
	}
	if r.Kind == Snapshot {
		delete(p.snapshots, r.Key)
		p.listedSnapshots.remove(r.Key)
		e.snapshots.remove(r.Key)
	}
}

// Snapshot gives a snapshot's reference.
func (p *Pool) Snapshot(key ids.Key) (Ref, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.snapshots[key]
	if e == nil {
		return Ref{}, fmt.Errorf("snapshot %s %w", key, ErrNotFound)
	}
	name := refName{Snapshot, key}
	return e.refs[name], cmp.Or(e.badRefs[name], e.refusal())
}

// Snapshots lists the readable snapshots of a volume, deleted or not, or of
// all volumes if the key is empty.
func (p *Pool) Snapshots(volume ids.Key, page Page) (refs []Ref, next ids.Key) {
	p.mu.Lock()
	defer p.mu.Unlock()
	keys := p.listedSnapshots
	if volume != "" {
		e := p.volumes[volume]
		if e == nil {
			return nil, ""
		}
		keys = e.snapshots
	}
	return list(keys, page, func(key ids.Key) Ref { return p.snapshots[key].refs[refName{Snapshot, key}] })
}

// RefsFor lists the references in usable volumes that belong to a group or a read-only restore.
func (p *Pool) RefsFor(owner ids.Key) []Ref {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(p.owned[owner]), func(r Ref) bool { return p.volumes[r.Volume].err != nil })
}

// AllRefs lists the references of all usable volumes.
func (p *Pool) AllRefs() []Ref {
	p.mu.Lock()
	defer p.mu.Unlock()
	var refs []Ref
	for _, e := range p.volumes {
		for _, r := range e.refs {
			if e.err == nil {
				refs = append(refs, r)
			}
		}
	}
	return refs
}

// Has reports whether a reference exists, and still holds the same checkpoint.
func (p *Pool) Has(r Ref) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.volumes[r.Volume]
	return e != nil && r.Checkpoint != 0 && e.refs[r.name()].Checkpoint == r.Checkpoint
}

// Refs lists the readable references to a volume, of all kinds, by checkpoint.
func (p *Pool) Refs(volume ids.Key) []Ref {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.volumes[volume]
	if e == nil {
		return nil
	}
	return slices.SortedFunc(maps.Values(e.refs), func(a, b Ref) int {
		return cmp.Or(cmp.Compare(a.Checkpoint, b.Checkpoint), cmp.Compare(a.Key, b.Key))
	})
}

// AddRef records a reference once mark has made its checkpoint a snapshot,
// durably; marked says whether it is one already. A crash in between leaves the
// checkpoint in LooseMarks.
func (p *Pool) AddRef(r Ref, marked bool, mark func() error) (Ref, error) {
	e, err := p.usable(r.Volume)
	if err != nil {
		return Ref{}, err
	}
	if err := cmp.Or(e.badRefs[r.name()], e.refusal()); err != nil {
		return Ref{}, err
	}
	if old, ok := e.refs[r.name()]; ok {
		if err := p.DropRef(old); err != nil {
			return Ref{}, err
		}
	}
	dir, syncNote := p.path(r.Volume, refsDir), func() error { return nil }
	if h, held := e.holders[r.Checkpoint]; held {
		r.KeepMark = h.keepMark
	} else if r.KeepMark = marked && !e.loose[r.Checkpoint]; !r.KeepMark {
		if err := os.WriteFile(p.loosePath(e.Key, r.Checkpoint), nil, 0o600); err != nil {
			return Ref{}, err
		}
		p.setLoose(e, r.Checkpoint)
		syncNote = func() error { return syncDir(dir) }
	}
	// In this order the note and the record share one commit of the pool's journal.
	path := filepath.Join(dir, r.name().file())
	err = writeRecordAfter(path, r, func() error {
		if err := syncNote(); err != nil {
			return err
		}
		return mark()
	})
	if err != nil {
		return Ref{}, err
	}
	if err := syncDir(dir); err != nil {
		return Ref{}, errors.Join(err, remove(path))
	}
	p.indexRef(e, r)
	return r, p.ClearLoose(r.Volume, r.Checkpoint)
}

// DropRef removes a reference. If it was the last to need its checkpoint
// marked, that checkpoint joins LooseMarks in the same step.
func (p *Pool) DropRef(r Ref) error {
	e, err := p.usable(r.Volume)
	if err != nil {
		return err
	}
	if err := e.refusal(); err != nil && r.Kind.travels() {
		return err
	}
	return p.dropRef(e, r)
}

func (p *Pool) dropRef(e *entry, r Ref) (err error) {
	path := p.path(r.Volume, refsDir, r.name().file())
	if r.KeepMark || e.holders[r.Checkpoint].count > 1 {
		err = os.Remove(path)
	} else if err = os.Rename(path, p.loosePath(r.Volume, r.Checkpoint)); err == nil {
		p.setLoose(e, r.Checkpoint)
	}
	if err != nil {
		return err
	}
	p.unindexRef(e, r)
	return syncDir(p.path(r.Volume, refsDir))
}

func (p *Pool) loosePath(volume ids.Key, no nilfs.CheckpointNo) string {
	return p.path(volume, refsDir, fmt.Sprint(uint64(no), looseSuffix))
}

func (p *Pool) setLoose(e *entry, no nilfs.CheckpointNo) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e.loose[no] = true
}

// LooseMarks lists the checkpoints of a volume whose marks nobody needs. It is
// empty while a record is unreadable, since that might hold any of them.
func (p *Pool) LooseMarks(volume ids.Key) []nilfs.CheckpointNo {
	p.mu.Lock()
	defer p.mu.Unlock()
	if e := p.volumes[volume]; e != nil {
		return e.looseMarks()
	}
	return nil
}

func (e *entry) looseMarks() []nilfs.CheckpointNo {
	if e.err != nil || len(e.badRefs) > 0 {
		return nil
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(e.loose)), func(no nilfs.CheckpointNo) bool {
		return e.holders[no].count > 0
	})
}

// ClearLoose records that a checkpoint is durably unmarked, or held again.
func (p *Pool) ClearLoose(volume ids.Key, no nilfs.CheckpointNo) error {
	e, err := p.usable(volume)
	if err != nil {
		return err
	}
	if err := remove(p.loosePath(volume, no)); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(e.loose, no)
	return nil
}

// Untidy lists the volumes that have loose marks or are ready for Collect.
func (p *Pool) Untidy() []ids.Key {
	p.mu.Lock()
	defer p.mu.Unlock()
	var keys []ids.Key
	for key, e := range p.volumes {
		if e.unused() || len(e.looseMarks()) > 0 {
			keys = append(keys, key)
		}
	}
	return keys
}
