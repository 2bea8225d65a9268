// Package archive keeps a volume's past in an object store, encrypted. docs/formats.md describes the objects.
//
// Each archived moment is a stream, cut into parts that never change. One more
// object, the head, lists the moments, and is only ever replaced by a conditional
// write. A part counts once the head names it, and is deleted only after the head
// has stopped naming it. So a writer may die, or lose any request, at any point.
package archive

import (
	"bytes"
	"cmp"
	"compress/zlib"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	magic   = "NILFSARC"
	version = 1

	headName = "head"
	partsDir = "parts"

	defaultPartBytes = 4 << 20
	// maxObject is far above any real object, and bounds what damage can cost.
	maxObject = 64 << 20
)

// Errors to match with errors.Is.
var (
	// ErrNotFound means that nothing has been archived at a place.
	ErrNotFound = errors.New("there is no archive")
	// ErrWrongKey means that an archive was made with another key.
	ErrWrongKey = errors.New("the key is not this archive's")
	// ErrDamaged means that an object is missing or altered.
	ErrDamaged = errors.New("the archive is damaged")
	// ErrNewer means that an archive needs a later version of this code.
	ErrNewer = errors.New("the archive is from a newer version")

	// ErrStore means that a part could not be read, for a reason that may pass.
	ErrStore = errors.New("the store failed")

	errRefused = replication.ErrRefused
)

func damagedf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// epoch rises each time that a writer takes an archive over.
type epoch uint64

// run is parts that one attempt has written in a row.
type run struct {
	ID    string `json:"id"`
	Parts int    `json:"parts"`
}

func partName(run string, index int) string { return fmt.Sprintf("%s/%s-%d", partsDir, run, index) }

// point is one archived checkpoint.
type point struct {
	Checkpoint nilfs.CheckpointNo `json:"checkpoint"`
	Time       time.Time          `json:"time"`
	// Changed, unless it is zero, is the time of the first later checkpoint with other files.
	Changed  time.Time `json:"changed,omitzero"`
	Snapshot bool      `json:"snapshot,omitempty"`
	Landmark string    `json:"landmark,omitempty"`
	Level    level     `json:"level,omitempty"`
	// Base is the point on which its stream builds, or 0.
	Base  nilfs.CheckpointNo `json:"base,omitempty"`
	Runs  []run              `json:"runs"`
	Bytes int64              `json:"bytes"` // of the stream
}

func (p point) parts() (names []string) {
	for _, r := range p.Runs {
		for i := range r.Parts {
			names = append(names, partName(r.ID, i))
		}
	}
	return names
}

// unfinished is a point of which the first parts are stored.
type unfinished struct {
	point
	Digest []byte `json:"sha256"` // of those
}

type head struct {
	Volume [16]byte `json:"volume"`
	Epoch  epoch    `json:"epoch"`
	// Writer tells the one who has the epoch from one who believes so.
	Writer  string      `json:"writer"`
	Points  []point     `json:"points"` // by checkpoint
	Pending *unfinished `json:"pending,omitempty"`
	// Forgotten hides the earlier points that are not snapshots.
	Forgotten nilfs.CheckpointNo `json:"forgotten,omitempty"`
	Claim     Claim              `json:"claim,omitzero"`
	// Expires is set once the volume is archived no more.
	Expires time.Time `json:"expires,omitzero"`
}

func (h head) index(no nilfs.CheckpointNo) (int, bool) {
	return slices.BinarySearchFunc(h.Points, no, func(p point, no nilfs.CheckpointNo) int { return cmp.Compare(p.Checkpoint, no) })
}

// chain gives the points that restoring p takes, the full one first.
func (h head) chain(p point) ([]point, error) {
	chain := []point{p}
	for p.Base != 0 {
		i, found := h.index(p.Base)
		if !found || len(chain) > len(h.Points) {
			return nil, damagedf("its head lacks cp:%d, on which cp:%d builds", p.Base, p.Checkpoint)
		}
		p = h.Points[i]
		chain = append(chain, p)
	}
	slices.Reverse(chain)
	return chain, nil
}

// runs gives how many parts of each run the head names.
func (h head) runs() map[string]int {
	points, parts := h.Points, map[string]int{}
	if h.Pending != nil {
		points = append(slices.Clip(points), h.Pending.point)
	}
	for _, p := range points {
		for _, r := range p.Runs {
			parts[r.ID] = r.Parts
		}
	}
	return parts
}

// preamble is the part of the head that is not encrypted.
type preamble struct {
	Magic   [8]byte
	Version uint32
	ID      archiveID
	Check   [8]byte
	Scope   scope
}

func (h head) encode(s sealer) ([]byte, error) {
	var packed bytes.Buffer
	text := zlib.NewWriter(&packed)
	plain, err := binary.Append(nil, binary.LittleEndian, preamble{[8]byte([]byte(magic)), version, s.id, s.check, s.scope})
	err = errors.Join(err, json.NewEncoder(text).Encode(h), text.Close())
	return s.seal(plain, headName, packed.Bytes()), err
}

func decodeHead(data []byte, key Key) (h head, s sealer, _ error) {
	var p preamble
	n, err := binary.Decode(data, binary.LittleEndian, &p)
	switch {
	case err != nil || string(p.Magic[:]) != magic || p.Version == 0:
		return h, s, damagedf("its head does not start as one")
	case p.Version > version:
		return h, s, fmt.Errorf("%w: format %d, and this one reads up to %d", ErrNewer, p.Version, version)
	}
	if s, err = key.within(p.Scope).sealer(p.ID); err != nil {
		return h, s, err
	} else if s.check != p.Check {
		return h, s, ErrWrongKey
	}
	packed, err := s.open(headName, data[n:])
	if err != nil {
		return h, s, err
	}
	text, err := zlib.NewReader(bytes.NewReader(packed))
	if err == nil {
		err = json.NewDecoder(io.LimitReader(text, maxObject)).Decode(&h)
	}
	if err != nil {
		return h, s, damagedf("its head is malformed: %v", err)
	}
	return h, s, nil
}

// Archive is an archive as it was when it was opened.
type Archive struct {
	store   Store
	sealer  sealer
	head    head
	version Version // of the head
}

// Open reads the head of an archive.
func Open(ctx context.Context, store Store, key Key) (*Archive, error) {
	data, version, err := store.Get(ctx, headName)
	if errors.Is(err, fs.ErrNotExist) {
		names, err := store.List(ctx, partsDir)
		if err == nil && slices.ContainsFunc(names, isPart) {
			err = damagedf("its head is missing")
		}
		return nil, cmp.Or(err, ErrNotFound)
	} else if err != nil {
		return nil, err
	}
	a := &Archive{store: store, version: version}
	a.head, a.sealer, err = decodeHead(data, key)
	return a, err
}

// parsePart reads the name of a part, or of what a store has left of one.
func parsePart(name string) (e epoch, run string, index int, ok bool) {
	var random uint64
	n, _ := fmt.Sscanf(name, partsDir+"/%d-%x-%d", &e, &random, &index)
	return e, runID(e, random), index, n == 3
}

func runID(e epoch, random uint64) string { return fmt.Sprintf("%d-%016x", e, random) }

func isPart(name string) bool {
	_, _, _, ok := parsePart(name)
	return ok
}
