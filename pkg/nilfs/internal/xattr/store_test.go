package xattr

import (
	"errors"
	"maps"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

type memory struct{ bytes []byte }

func (m *memory) Length() int64                   { return int64(len(m.bytes)) }
func (*memory) NextData(off int64) (int64, error) { return off, nil }

func (m *memory) Read(p []byte, off int64) error {
	clear(p[copy(p, m.bytes[min(off, m.Length()):]):])
	return nil
}

func (m *memory) Write(p []byte, off int64) error {
	err := m.Resize(max(m.Length(), off+int64(len(p))))
	copy(m.bytes[off:], p)
	return err
}

func (m *memory) Resize(size int64) error {
	m.bytes = append(m.bytes, make([]byte, max(size-m.Length(), 0))...)[:size]
	return nil
}

func put(s Store, k Key, set Set) error {
	encoded, err := Encode(set)
	return errors.Join(err, s.Put(k, encoded))
}

// A stream brings its own store, so any bytes may be there.
func FuzzStore(f *testing.F) {
	var inodes, sets memory
	seed := Store{&inodes, &sets, Known{}}
	err := errors.Join(seed.Format(), put(seed, Key{1, 0}, Set{"user.a": "1"}), put(seed, Key{2, 0}, Set{"user.b": "2"}), put(seed, Key{1, 0}, Set{"user.b": "2"}))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(inodes.bytes, sets.bytes)
	f.Fuzz(func(t *testing.T, inodes, sets []byte) {
		s := Store{&memory{append([]byte(nil), inodes...)}, &memory{append([]byte(nil), sets...)}, Known{}}
		want, sound := Set{"user.new": "3"}, s.Check() == nil
		if err := errors.Join(put(s, Key{1, 0}, want), s.Drop(2), s.Check()); sound && err != nil {
			t.Fatalf("a sound store: %v", err)
		}
		saved, err := s.Salvage()
		if errors.Is(err, chain.ErrUnsupported) {
			return
		}
		if err := errors.Join(err, s.Format(), s.Restore(saved), put(s, Key{ondisk.RootIno, 0}, want), s.Check()); err != nil {
			t.Fatalf("a rebuilt store: %v", err)
		}
		if got, err := s.Get(Key{ondisk.RootIno, 0}); !maps.Equal(got, want) {
			t.Errorf("it has %q, %v", got, err)
		}
	})
}
