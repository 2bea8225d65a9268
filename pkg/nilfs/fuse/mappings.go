package fuse

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// mappable knows the files that may have dirty pages in the kernel: those
// open with O_RDWR. A shared writable mapping needs such a descriptor and
// keeps it open until its pages are written.
//
// Only an fsync through the mount waits for those pages on every kernel. The
// server has no paths, and would hang for good if killed while it waited for
// itself. So it lends a client an alias for each file: a secret prefix, too
// long for any real name, and then the inode number.
type mappable struct {
	stem string // begins every prefix of this mount

	mu       sync.Mutex
	opens    map[nilfs.Ino]int
	prefixes map[string]bool
	cached   map[string]bool // the aliases that the kernel may remember
}

func newMappable(s *State) *mappable {
	stem := string(s.secret[:]) + strings.Repeat("-", ondisk.MaxNameLen)
	m := &mappable{stem: stem, opens: map[nilfs.Ino]int{}, prefixes: map[string]bool{}, cached: map[string]bool{}}
	for ino, count := range s.counts(mappingsOf) {
		m.opens[ino] = int(count)
	}
	return m
}

func (m *mappable) count(ino nilfs.Ino, delta int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.opens[ino] += delta; m.opens[ino] <= 0 {
		delete(m.opens, ino)
	}
}

func (m *mappable) has(ino nilfs.Ino) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.opens[ino] > 0
}

// lend gives an alias for each file, good until revoke is called. It adds the
// revoked ones that a killed client left cached, since a lookup drops them.
func (m *mappable) lend() (aliases []string, revoke func()) {
	prefix := m.stem + rand.Text()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.prefixes[prefix] = true
	for ino := range m.opens {
		aliases = append(aliases, fmt.Sprintf("%s:%d", prefix, ino))
	}
	for alias := range m.cached {
		if old, _, _ := strings.Cut(alias, ":"); !m.prefixes[old] {
			aliases = append(aliases, alias)
		}
	}
	return aliases, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.prefixes, prefix)
	}
}

func (m *mappable) resolve(alias string) (nilfs.Ino, error) {
	prefix, number, _ := strings.Cut(alias, ":")
	ino, err := strconv.ParseUint(number, 10, 64)
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case err != nil || !strings.HasPrefix(prefix, m.stem):
		return 0, syscall.ENAMETOOLONG
	case !m.prefixes[prefix] || m.opens[nilfs.Ino(ino)] == 0:
		delete(m.cached, alias)
		return 0, syscall.ENOENT // after any other error, Linux 7.3 keeps the name cached
	}
	m.cached[alias] = true
	return nilfs.Ino(ino), nil
}

func (fs *fileSystem) lookupAlias(in *gofuse.InHeader, name string, out *gofuse.EntryOut) error {
	err := fs.fillEntry(in, out, func() (nilfs.Attr, error) {
		ino, err := fs.mappable.resolve(name)
		if err != nil {
			return nilfs.Attr{}, err
		}
		return fs.tree.Stat(ino)
	})
	out.EntryValid = 0
	return err
}

// FlushMappings makes the kernel hand the server every page that was dirtied
// through mmap before the call, so that the next checkpoint contains it. dir is
// the root of the server's mount, and the caller must be allowed to read any
// file in it.
func (c *Client) FlushMappings(dir string) error {
	root, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: dir, Err: err}
	}
	defer unix.Close(root)
	// Elsewhere the aliases would not exist, which reads as "already closed".
	if id, err := Identify(fdPath(root)); err != nil || id.mount != c.mount {
		return errors.Join(fmt.Errorf("%s is not the mount that %s controls", dir, c.path), err)
	}
	conn, r, err := c.begin(request{Call: callLendAliases})
	if err != nil {
		return err
	}
	defer conn.Close()
	for _, alias := range r.Aliases {
		if err = flushFile(root, alias); err != nil {
			err = fmt.Errorf("flush the mapped files of %s: %w", dir, err)
			break
		}
	}
	// A cached alias would keep its file's space in use after an unlink. The
	// kernel drops it when a lookup finds nothing, as it does once the server has
	// revoked the aliases and hung up.
	_ = conn.CloseWrite()
	_, _ = io.Copy(io.Discard, conn)
	for _, alias := range r.Aliases {
		_ = unix.Fstatat(root, alias, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW)
	}
	return err
}

func flushFile(root int, alias string) error {
	for {
		fd, err := unix.Openat(root, alias, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if errors.Is(err, unix.ENOENT) {
			return nil // closed since, which wrote its pages
		}
		if err == nil {
			err = errors.Join(unix.Fdatasync(fd), unix.Close(fd))
		}
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
