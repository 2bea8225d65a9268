package pool

import (
	"cmp"
	"encoding/json"
	"errors"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// Manifest is all that a standby needs of its volume, beside the streams.
type Manifest struct {
	Volume Volume        `json:"volume"`
	UUID   [16]byte      `json:"uuid"`
	Refs   []ManifestRef `json:"refs,omitempty"`
	// Marks are the checkpoints that are snapshots, with or without a reference.
	Marks     []nilfs.CheckpointNo `json:"marks,omitempty"`
	Notes     volume.Notes         `json:"notes"`
	Archiving Archiving            `json:"archiving,omitzero"`
}

// ManifestRef has the fields that a reference's file leaves to its name.
type ManifestRef struct {
	Kind RefKind `json:"kind"`
	Key  ids.Key `json:"key"`
	Ref
}

func (m Manifest) validate() error {
	if m.Volume.Shared() || m.Volume.Inline != "" || m.Volume.SetAside != "" {
		return errors.New("such a volume cannot have a copy")
	}
	return m.Volume.validate()
}

// Encode gives a record of the kind that lies in a pool.
func (m Manifest) Encode() ([]byte, error) {
	data, err := json.Marshal(envelope[Manifest]{Version: m.schema().version, Record: m})
	return data, cmp.Or(m.validate(), err)
}

// DecodeManifest undoes Encode.
func DecodeManifest(data []byte) (Manifest, error) {
	e, err := decodeRecord[Manifest](data)
	return e.Record, err
}

// Manifest describes a volume of the node self, whose image has those checkpoints.
// It leaves out what concerns that node alone: copies under way, read-only restores, and groups.
func (p *Pool) Manifest(key ids.Key, self ids.Node, checkpoints []nilfs.Checkpoint) (Manifest, error) {
	e, err := p.usable(key)
	if err != nil {
		return Manifest{}, err
	}
	p.mu.Lock()
	m := Manifest{Volume: e.Volume}
	for _, bad := range e.badRefs {
		err = errors.Join(err, bad)
	}
	for _, cp := range checkpoints {
		if h, held := e.holders[cp.No]; cp.Snapshot && (h.keepMark || !held && !e.loose[cp.No]) {
			m.Marks = append(m.Marks, cp.No)
		}
	}
	p.mu.Unlock()
	m.Volume.Born, m.Notes, m.Archiving = cmp.Or(m.Volume.Born, self), p.Image(key).Notes(), p.Archiving(key)
	for _, r := range p.Refs(key) {
		if r.Kind.travels() {
			r.Born, r.Group = cmp.Or(r.Born, self), ""
			m.Refs, m.Marks = append(m.Refs, ManifestRef{r.Kind, r.Key, r}), append(m.Marks, r.Checkpoint)
		}
	}
	slices.Sort(m.Marks)
	m.Marks = slices.Compact(m.Marks)
	return m, err
}
