package pool

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Marker is a copy of a pool's Terms on another disk. It exists while the pool has
// volumes. Without it, a disk that failed to mount would pass for an empty pool.
type Marker string

// MarkerIn gives the pool's marker in a directory.
func (p *Pool) MarkerIn(dir string) Marker {
	sum := sha256.Sum256([]byte(p.dir))
	return Marker(filepath.Join(dir, fmt.Sprintf("pool-%x.json", sum[:4])))
}

// NamedMarker gives the marker of a named pool, wherever its disk is mounted.
func NamedMarker(dir, name string) Marker { return Marker(filepath.Join(dir, "pool."+name+".json")) }

// MarkedNames lists the named pools that have a marker in a directory.
func MarkedNames(dir string) (names []string) {
	entries, _ := os.ReadDir(dir) // then there is no marker to read either
	for _, e := range entries {
		name := strings.TrimSuffix(strings.TrimPrefix(e.Name(), "pool."), ".json")
		if CheckName(name) == nil && NamedMarker("", name) == Marker(e.Name()) {
			names = append(names, name)
		}
	}
	return names
}

// Identify gives the ID that the pool has or is to get, and reports whether the marker is of another pool.
func (v View) Identify(m Marker) (id string, missing bool) {
	own, _ := readRecord[Terms](filepath.Join(string(v), termsFile))
	marked, _ := readRecord[Terms](string(m))
	volumes, _ := v.Keys()
	switch {
	case own.ID != "":
		return own.ID, marked.ID != "" && marked.ID != own.ID
	case marked.ID != "" && len(volumes) > 0: // only its record is lost
		return marked.ID, false
	}
	return rand.Text(), marked.ID != ""
}

// Displaced reports whether the pool's path has come to lead elsewhere, as when its disk is unmounted.
func (p *Pool) Displaced() bool {
	held, heldErr := p.owner.Stat()
	found, err := os.Stat(filepath.Join(p.dir, lockFile))
	return heldErr != nil || err != nil || !os.SameFile(held, found)
}

// Empty reports whether the pool has no volume, not even a deleted or damaged one.
func (p *Pool) Empty() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.volumes) == 0
}

// Exists reports whether the marker may be there.
func (m Marker) Exists() bool {
	_, err := readRecordFile(string(m))
	return !errors.Is(err, fs.ErrNotExist)
}

// Mark writes or removes the marker, as the pool is now.
func (p *Pool) Mark(m Marker) error {
	own, err := readRecord[Terms](filepath.Join(p.dir, termsFile))
	if p.Empty() {
		return remove(string(m))
	} else if err != nil {
		return err
	}
	if marked, _ := readRecord[Terms](string(m)); marked.ID == own.ID {
		return nil
	}
	if err := writeRecord(string(m), own); err != nil {
		return err
	}
	return syncDir(filepath.Dir(string(m)))
}
