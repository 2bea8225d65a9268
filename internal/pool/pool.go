// Package pool keeps a node's volumes in a directory: their images, their
// records and the room that is left. docs/pool.md gives the layout.
//
// Every change is one rename or unlink, so a crash leaves the old state or the
// new, and other processes read records without a lock. Deleting needs no free
// space. Lookups are served from memory.
//
// A Pool is safe for concurrent use. Methods that change a volume or its
// references need the caller to have the Lock of that volume's Image.
package pool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/keylock"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Errors to match with errors.Is.
var (
	// ErrNotFound means that a volume or snapshot never existed or is deleted.
	ErrNotFound = errors.New("does not exist")
	// ErrFull means that the pool's disk has no room for an image.
	ErrFull = errors.New("the pool is full")
	// ErrNewer means that a record has a version or requires a feature that this program lacks.
	ErrNewer = errors.New("written by a newer version of the driver")
)

const (
	lockFile   = "driver.lock"
	spareFile  = "driver.spare"
	volumesDir = "volumes"
	// unfinishedDir holds volumes that are being made or removed.
	unfinishedDir = "unfinished"

	volumeFile  = "volume.json"
	deletedFile = "deleted.json"
	standbyFile = "standby.json"
	stageFile   = "stage.json"
	imageFile   = "volume.img"
	refsDir     = "refs"
)

// Pool is a pool directory, owned by this process.
type Pool struct {
	dir   string
	owner *os.File

	// demanding lets one call at a time wait for room.
	demanding keylock.Set[struct{}]
	// grouping keeps the writers of groupsDir from sharing its temporary file.
	grouping sync.Mutex
	// cloned wakes UnshareClones.
	cloned  chan struct{}
	debtors debtors

	mu              sync.Mutex // never held during I/O
	volumes         map[ids.Key]*entry
	listed          keySet // volumes that are neither deleted nor damaged
	names           map[string]ids.Key
	snapshots       map[ids.Key]*entry // the volume that each is in
	listedSnapshots keySet
	owned           map[ids.Key][]Ref // by Ref.owner
}

// entry is what is known of one volume's directory.
type entry struct {
	Volume
	err     error // why the volume's record cannot be used
	deleted bool
	// standby says that it is a copy of a volume that another node has, or is about to get.
	standby bool
	// deletedAt is when, if the volume is kept for a while after that.
	deletedAt time.Time

	refs      map[refName]Ref
	badRefs   map[refName]error
	snapshots keySet
	holders   map[nilfs.CheckpointNo]holders
	loose     map[nilfs.CheckpointNo]bool
	order     when.Order
}

func newEntry(v Volume) *entry {
	return &entry{
		Volume:  v,
		refs:    map[refName]Ref{},
		badRefs: map[refName]error{},
		holders: map[nilfs.CheckpointNo]holders{},
		loose:   map[nilfs.CheckpointNo]bool{},
	}
}

// Open takes over a pool, creating it if need be, and removes volumes that
// were left half made or half removed. Damage does not stop it: see Problems.
func Open(dir string) (*Pool, error) {
	p := &Pool{
		cloned:    make(chan struct{}, 1),
		debtors:   debtors{suspects: map[ids.Key]bool{}},
		volumes:   map[ids.Key]*entry{},
		names:     map[string]ids.Key{},
		snapshots: map[ids.Key]*entry{},
		owned:     map[ids.Key][]Ref{},
	}
	if err := p.own(dir); err != nil {
		return nil, fmt.Errorf("pool %s: %w", dir, err)
	}
	if err := p.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("pool %s: %w", dir, err), p.Close())
	}
	p.refillSpare()
	return p, nil
}

func (p *Pool) own(dir string) (err error) {
	for _, sub := range []string{volumesDir, unfinishedDir, groupsDir} {
		if err := os.MkdirAll(filepath.Join(dir, sub), 0o700); err != nil {
			return err
		}
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	if p.dir, err = filepath.EvalSymlinks(dir); err != nil {
		return err
	}
	if err := errors.Join(syncDir(p.dir), syncDir(filepath.Dir(p.dir))); err != nil && !errors.Is(err, fs.ErrPermission) {
		return err
	}
	if p.owner, err = os.OpenFile(filepath.Join(p.dir, lockFile), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return err
	}
	if err = unix.Flock(int(p.owner.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
		return nil
	}
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = errors.New("another driver is using it")
	}
	return errors.Join(err, p.owner.Close())
}

func (p *Pool) load() error {
	unfinished, err := os.ReadDir(filepath.Join(p.dir, unfinishedDir))
	if err != nil {
		return err
	}
	for _, d := range unfinished {
		name, _, _ := strings.Cut(d.Name(), ".")
		if _, ours := ids.ParseKey(name); ours {
			if err := os.RemoveAll(filepath.Join(p.dir, unfinishedDir, d.Name())); err != nil {
				return err
			}
		}
	}
	sweepTemp(p.dir)
	sweepTemp(filepath.Join(p.dir, groupsDir))
	volumes, err := os.ReadDir(filepath.Join(p.dir, volumesDir))
	if err != nil {
		return err
	}
	for _, d := range volumes {
		if key, ours := ids.ParseKey(d.Name()); ours {
			p.loadVolume(key)
		}
	}
	return nil
}

func (p *Pool) loadVolume(key ids.Key) {
	v, err := readRecord[Volume](p.path(key, volumeFile))
	found := volumeFile
	for _, file := range []string{deletedFile, standbyFile} {
		if errors.Is(err, fs.ErrNotExist) {
			if other, otherErr := readRecord[Volume](p.path(key, file)); !errors.Is(otherErr, fs.ErrNotExist) {
				v, err, found = other, otherErr, file
			}
		}
	}
	v.Key = key
	e := newEntry(v)
	if e.deleted, e.standby = found == deletedFile, found == standbyFile; e.deleted {
		if info, err := os.Stat(p.path(key, deletedFile)); err == nil {
			e.deletedAt = info.ModTime()
		}
	}
	e.err = errors.Join(err, p.loadRefs(e))
	p.index(e)
	if e.err == nil {
		p.sweep(e)
	}
}

// sweep removes the files that a killed call had yet to rename or remove. One
// that stays does no harm.
func (p *Pool) sweep(e *entry) {
	sweepTemp(p.path(e.Key))
	sweepTemp(p.path(e.Key, refsDir))
	for no := range e.loose {
		if e.holders[no].count > 0 {
			_ = p.ClearLoose(e.Key, no)
		}
	}
}

func sweepTemp(dir string) { _ = unix.Unlink(filepath.Join(dir, tempFile)) }

func (p *Pool) index(e *entry) {
	defer p.suspect(e.Key)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.volumes[e.Key] = e
	if e.err == nil && !e.deleted && !e.standby {
		p.listed.add(e.Key)
		p.names[e.Name] = e.Key
	}
}

// Close gives up the pool.
func (p *Pool) Close() error {
	// A child between fork and exec shares the descriptor, and would keep the lock.
	return errors.Join(unix.Flock(int(p.owner.Fd()), unix.LOCK_UN), p.owner.Close())
}

// Problems lists the records that could not be read. Calls about their volume
// or snapshot fail with the same error.
func (p *Pool) Problems() []error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var problems []error
	for _, e := range p.volumes {
		if e.err != nil {
			problems = append(problems, e.err)
		}
		for _, err := range e.badRefs {
			problems = append(problems, err)
		}
	}
	return problems
}

// Image gives a volume's image, which need not exist.
func (p *Pool) Image(key ids.Key) volume.Image { return p.View().Image(key) }

// Overlaps reports whether a mount at path would hide any of the pool's files.
func (p *Pool) Overlaps(path string) bool {
	path = strings.TrimSuffix(path, "/") + "/"
	for _, sub := range []string{volumesDir, unfinishedDir, groupsDir} {
		ours := filepath.Join(p.dir, sub) + "/"
		if strings.HasPrefix(path, ours) || strings.HasPrefix(ours, path) {
			return true
		}
	}
	return false
}

func (p *Pool) path(key ids.Key, name ...string) string {
	return filepath.Join(p.dir, volumesDir, string(key), filepath.Join(name...))
}
