package pool

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Volume is a volume's record.
type Volume struct {
	Key ids.Key `json:"-"`
	// Name is the name in the request that made it.
	Name string `json:"name"`
	// Size is the room for files in bytes, as it was asked for.
	Size     int64     `json:"size"`
	Settings Settings  `json:"settings"`
	Claim    Claim     `json:"claim,omitzero"`
	Source   string    `json:"source,omitempty"` // the ID of what it was copied from
	At       string    `json:"at,omitempty"`     // the source's past moment, as it was written
	Created  time.Time `json:"created"`
	// Block says that the volume holds one file, which is published as a device.
	Block bool `json:"block,omitempty"`
	// ReadOnly says that the volume is a restore or a clone that nobody can write to.
	ReadOnly bool `json:"readOnly,omitempty"`
	// Shows is set for a read-only restore that has no image of its own.
	Shows Origin `json:"shows,omitzero"`
	// Inline is the path of the pod with which an inline volume ends.
	Inline string `json:"inline,omitempty"`
	// Owner is whose the volume was when it was last deleted with KeepDeleted.
	Owner *Owner `json:"owner,omitempty"`
	// Born is the node in its ID, if it has come from another node or has left this one.
	Born ids.Node `json:"born,omitempty"`
	// Epoch and Revision are those of the last placement that has changed its role here.
	Epoch    ids.Epoch    `json:"epoch,omitempty"`
	Revision ids.Revision `json:"revision,omitempty"`
	// SetAside is the key under which it is kept, after a failover has taken its ID elsewhere.
	SetAside ids.Key `json:"setAside,omitempty"`
}

// Origin is a checkpoint of another volume.
type Origin struct {
	Volume     ids.Key            `json:"volume"`
	Checkpoint nilfs.CheckpointNo `json:"checkpoint"`
}

// Shared reports whether the volume's image is a hard link to another volume's.
// Nothing may then be written to it, or read of it but the checkpoint that it Shows.
func (v Volume) Shared() bool { return v.Shows.Checkpoint != 0 }

// Claim names the PersistentVolumeClaim that a volume was made for.
type Claim struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
}

// Settings are a volume's parameters, with the defaults filled in.
type Settings struct {
	History        Duration `json:"history"`
	MinHistory     Duration `json:"minHistory"`
	ReservePercent int      `json:"historyReservePercent"`
	CleanerPolicy  string   `json:"cleanerPolicy"`
	Thin           bool     `json:"thin"`
	Backend        string   `json:"backend"`
	BlockSize      int      `json:"blockSize"`
	// BlocksPerSegment is 0 if it was left to follow from the size.
	BlocksPerSegment int `json:"blocksPerSegment,omitempty"`
	// HistoryLimit is a share of the claim or a size, and zero for DefaultHistoryLimit.
	HistoryLimit Amount `json:"historyLimit,omitempty"`
	// KeepDeleted is how long the volume can be brought back after its deletion.
	KeepDeleted Duration `json:"keepDeleted,omitzero"`
	// Pool names the pool that was asked for, and is empty for the default one.
	Pool string `json:"pool,omitempty"`
	// PastDir shows the volume's checkpoints inside its mount.
	PastDir bool `json:"pastDir,omitempty"`
	// Archive names the store of the volume's archive, if it has one. The durations are zero for their defaults.
	Archive         string   `json:"archive,omitempty"`
	ArchiveInterval Duration `json:"archiveInterval,omitzero"`
	ArchiveHistory  Duration `json:"archiveHistory,omitzero"`
	// Standby asks for a copy on another node, and MoveOnDrain for a move when the node is drained.
	Standby     bool `json:"standby,omitempty"`
	MoveOnDrain bool `json:"moveOnDrain,omitempty"`
}

// Duration is stored as text, such as "24h0m0s".
type Duration time.Duration

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(time.Duration(d).String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	*d = Duration(parsed)
	return err
}

func (v Volume) validate() error {
	if v.Name == "" || v.Size <= 0 || v.Settings.BlockSize <= 0 {
		return errors.New("it lacks a name, a size or a block size")
	}
	if s := v.Settings; v.Size > MaxSize || s.ReservePercent < 0 || s.ReservePercent > MaxReservePercent || s.History < 0 || s.MinHistory < 0 || min(s.KeepDeleted, s.ArchiveInterval, s.ArchiveHistory) < 0 {
		return errors.New("its size, reserve or history is out of range")
	}
	if _, ok := ids.ParseKey(string(v.Shows.Volume)); !ok && v.Shows != (Origin{}) {
		return errors.New("what it shows is not a volume")
	}
	if _, ok := ids.ParseKey(string(v.SetAside)); !ok && v.SetAside != "" {
		return errors.New("it is set aside under something that is not a key")
	}
	return nil
}

// Volume gives the record of a volume that is not deleted.
func (p *Pool) Volume(key ids.Key) (Volume, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.volumes[key]
	if e == nil || e.deleted {
		return Volume{}, fmt.Errorf("volume %s %w", key, ErrNotFound)
	}
	return e.Volume, cmp.Or(e.err, e.refusal())
}

// Stored gives the record of a volume that still has an image, deleted or not.
func (p *Pool) Stored(key ids.Key) (Volume, error) {
	e, err := p.usable(key)
	if err != nil {
		return Volume{}, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return e.Volume, nil
}

// Holds reports whether anything of a volume is here, even if it is deleted or damaged.
func (p *Pool) Holds(key ids.Key) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.volumes[key] != nil
}

// AllStored lists the volumes that have an image of their own, deleted or not.
func (p *Pool) AllStored() (volumes []Volume) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range p.volumes {
		if e.err == nil && !e.Shared() {
			volumes = append(volumes, e.Volume)
		}
	}
	return volumes
}

// SetSize records the size of a volume whose image has grown to hold it.
func (p *Pool) SetSize(key ids.Key, size int64) error {
	return p.update(key, func(v *Volume) { v.Size = size })
}

// SetSettings records settings that leave the image as it is.
func (p *Pool) SetSettings(key ids.Key, s Settings) error {
	return p.update(key, func(v *Volume) { v.Settings = s })
}

func (p *Pool) update(key ids.Key, change func(*Volume)) error {
	v, err := p.Volume(key)
	if err != nil {
		return err
	}
	change(&v)
	if err := rewriteRecord(p.path(key, volumeFile), v); err != nil {
		return err
	}
	if err := syncDir(p.path(key)); err != nil {
		return err
	}
	defer p.suspect(key)
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.volumes[key].Volume)
	return nil
}

// VolumeNamed gives the volume that a request with this name made. Of one whose
// record is damaged, it still gives the key.
func (p *Pool) VolumeNamed(name string) (Volume, error) {
	key, err := p.KeyFor(name)
	if err != nil {
		return Volume{Key: key}, err
	}
	return p.Volume(key)
}

// KeyFor gives the key that the named volume has, or will get.
func (p *Pool) KeyFor(name string) (ids.Key, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if key, ok := p.names[name]; ok {
		return key, nil
	}
	for generation := 0; ; generation++ {
		key := ids.KeyOf(ids.Volume, name, generation)
		e := p.volumes[key]
		if e == nil {
			return key, nil
		}
		if !e.deleted {
			return key, e.err
		}
	}
}

// Volumes lists the volumes that are neither deleted nor damaged.
func (p *Pool) Volumes(page Page) (volumes []Volume, next ids.Key) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return list(p.listed, page, func(key ids.Key) Volume { return p.volumes[key].Volume })
}

// Create makes a volume with a freshly formatted image and gives its record.
// If fill is not nil it may change the image first: until it has returned the
// volume does not exist, even after a crash. Only one Create of a name may run
// at a time, and only if VolumeNamed does not find it.
func (p *Pool) Create(v Volume, fill func(key ids.Key, image volume.Image) error) (Volume, error) {
	return p.create(v, func(v *Volume, image string) error {
		if err := p.makeImage(volume.Image(image), *v); err != nil || fill == nil {
			return err
		}
		return fill(v.Key, volume.Image(image))
	})
}

// Share is Create for a volume that shows the checkpoint of the reference that
// addRef adds. Its image is a second name of that volume's, so that its mounts are
// told from that volume's while their locks still meet.
func (p *Pool) Share(v Volume, addRef func(key ids.Key) (Ref, error)) (Volume, error) {
	return p.create(v, func(v *Volume, image string) error {
		r, err := addRef(v.Key)
		if err != nil {
			return err
		}
		v.Shows = Origin{r.Volume, r.Checkpoint}
		return os.Link(string(p.Image(r.Volume)), image)
	})
}

func (p *Pool) create(v Volume, makeImage func(v *Volume, path string) error) (_ Volume, err error) {
	if v.Key, err = p.KeyFor(v.Name); err != nil {
		return Volume{}, err
	}
	return p.add(v, volumeFile, makeImage)
}

// add makes a volume's directory, with its record in the given file.
func (p *Pool) add(v Volume, file string, makeImage func(v *Volume, path string) error) (Volume, error) {
	dir := p.unfinished(v.Key)
	if err := build(dir, file, &v, makeImage); err != nil {
		return Volume{}, errors.Join(err, os.RemoveAll(dir))
	}
	if err := os.Rename(dir, p.path(v.Key)); err != nil {
		return Volume{}, errors.Join(err, os.RemoveAll(dir))
	}
	if err := syncDir(filepath.Join(p.dir, volumesDir)); err != nil {
		return Volume{}, errors.Join(err, os.Rename(p.path(v.Key), dir), os.RemoveAll(dir))
	}
	e := newEntry(v)
	e.standby = file == standbyFile
	p.index(e)
	return v, nil
}

func (p *Pool) unfinished(key ids.Key) string {
	return filepath.Join(p.dir, unfinishedDir, string(key)+"."+rand.Text())
}

func build(dir, file string, v *Volume, makeImage func(*Volume, string) error) error {
	// MkdirAll could make a whole pool where its disk was.
	if err := cmp.Or(os.Mkdir(dir, 0o700), os.Mkdir(filepath.Join(dir, refsDir), 0o700)); err != nil {
		return err
	}
	if err := makeImage(v, filepath.Join(dir, imageFile)); err != nil {
		return err
	}
	if err := writeRecord(filepath.Join(dir, file), *v); err != nil {
		return err
	}
	if file == standbyFile {
		if err := os.Chtimes(filepath.Join(dir, file), longAgo, longAgo); err != nil {
			return err
		}
	}
	return syncDir(dir)
}

// usable gives the entry of a volume, deleted or not, that may be changed.
func (p *Pool) usable(key ids.Key) (*entry, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.volumes[key]
	if e == nil {
		return nil, fmt.Errorf("volume %s %w", key, ErrNotFound)
	}
	return e, e.err
}
