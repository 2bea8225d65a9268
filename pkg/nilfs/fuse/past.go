package fuse

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// PastName is the directory in a mount's root that leads to its checkpoints. It is not listed.
const PastName = ".past"

// Past names a volume's checkpoints for [PastName]. Calls may overlap.
type Past interface {
	// Offered reports whether the directory exists now.
	Offered() bool
	// Resolve gives the checkpoint that a name stands for, or fails with ENOENT.
	Resolve(name string) (nilfs.CheckpointNo, error)
	// Name gives the name under which a checkpoint is listed, or "" to leave it out.
	// Of neighbours with one name, the last is listed.
	Name(nilfs.Checkpoint) string
	// Keep asks cleaners to leave a checkpoint alone, while a file of it is open.
	Keep(nilfs.CheckpointNo) (release func(), _ error)
}

// The node ID of a past file, which is also its inode number, has the checkpoint above
// the inode's own number. So a server needs to remember nothing, and its successor neither.
const (
	inoBits = 32
	// pastRoot is the node of PastName.
	pastRoot      = 1 << inoBits
	maxCheckpoint = math.MaxInt32
	// maxTrees keep the indexes of their directories.
	maxTrees = 4
)

func isPast(node uint64) bool { return node >= pastRoot && node != pollHackNode }

func pastNode(no nilfs.CheckpointNo, ino nilfs.Ino) (uint64, error) {
	if no > maxCheckpoint || ino >= pastRoot {
		return 0, syscall.EOVERFLOW
	}
	return uint64(no)<<inoBits | uint64(ino), nil
}

// moment is the tree of a checkpoint.
type moment struct {
	*nilfs.Tree
	no nilfs.CheckpointNo
}

// kept counts the open files of a checkpoint.
type kept struct {
	files   int
	release func()
}

// moments opens checkpoints, and keeps those that have open files.
type moments struct {
	Past
	volume *nilfs.Volume

	mu      sync.Mutex
	recent  []moment // the one used last comes first
	handles map[uint64]nilfs.CheckpointNo
	kept    map[nilfs.CheckpointNo]*kept
}

func newMoments(v *nilfs.Volume, p Past) *moments {
	return &moments{Past: p, volume: v, handles: map[uint64]nilfs.CheckpointNo{}, kept: map[nilfs.CheckpointNo]*kept{}}
}

func (m *moments) at(no nilfs.CheckpointNo) (moment, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	i := slices.IndexFunc(m.recent, func(t moment) bool { return t.no == no })
	if i < 0 {
		tree, err := m.volume.Glance(no)
		if err != nil {
			return moment{}, err
		}
		i = min(len(m.recent), maxTrees-1)
		m.recent = append(m.recent[:i], moment{tree, no})
	}
	m.recent[0], m.recent[i] = m.recent[i], m.recent[0]
	return m.recent[0], nil
}

// of gives the tree and the inode of any node but pastRoot.
func (m *moments) of(node uint64) (moment, nilfs.Ino, error) {
	t, err := m.at(nilfs.CheckpointNo(node >> inoBits))
	return t, nilfs.Ino(node % pastRoot), err
}

// newHandle is unlike any that an earlier server gave out.
func newHandle() uint64 { return rand.Uint64() | 1<<63 }

// keep does nothing for a handle that it knows. One that it does not may be an earlier server's.
func (m *moments) keep(handle uint64, no nilfs.CheckpointNo) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.handles[handle] != 0 {
		return nil
	}
	if m.kept[no] == nil {
		release, err := m.Keep(no)
		if err != nil {
			return err
		}
		m.kept[no] = &kept{release: release}
	}
	m.handles[handle] = no
	m.kept[no].files++
	return nil
}

func (m *moments) release(handle uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	no := m.handles[handle]
	if delete(m.handles, handle); no == 0 {
		return
	}
	if m.kept[no].files--; m.kept[no].files == 0 {
		m.kept[no].release()
		delete(m.kept, no)
	}
}

// close is for the files that were open when the mount was cut off. m may be nil.
func (m *moments) close() {
	if m != nil {
		for handle := range m.handles {
			m.release(handle)
		}
	}
}

// stale makes the kernel look a path up again, which then finds that the checkpoint has gone.
func stale(err error) error {
	if errors.Is(err, nilfs.ErrNoCheckpoint) {
		return syscall.ESTALE
	}
	return err
}
