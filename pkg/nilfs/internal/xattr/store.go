package xattr

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// DirName is the name of the store's directory in the root. It gets a number appended where a user's entry has it.
const DirName = ".nilfs-attributes"

// Generation and the flag Immutable mark the store's inodes. No program can choose
// a generation, and the flag keeps those under a kernel mount from changing the store.
const (
	Generation = 0x54415853
	Immutable  = 0x10
)

// Marked reports whether an inode other than the root has the marks of the store.
func Marked(inode *ondisk.Inode) bool {
	return inode.Generation == Generation && inode.Flags&Immutable != 0
}

const (
	magic   = "NILFSXAT"
	version = 1

	entryBytes = 16
	maxEntries = math.MaxUint32 + 1
	// scanBytes of entries are looked at in one step.
	scanBytes = 16 << 10
)

// File is one of a store's files.
type File interface {
	// Read gives zeros for what lies past the end.
	Read(p []byte, off int64) error
	Write(p []byte, off int64) error
	Resize(size int64) error
	Length() int64
	// NextData gives the first byte from off on that may lie in no hole, or one at or past the end.
	NextData(off int64) (int64, error)
}

// Key names a file for good, whatever later takes its number.
type Key struct {
	Ino        ondisk.Ino
	Generation uint32
}

// Store is a view of the two files. It is not safe for concurrent use.
type Store struct {
	Inodes, Sets File
	// Known leads to sets that were met lately. It outlasts the view, and must not be nil.
	Known Known
}

// entry is what the store has of one inode number.
type entry struct {
	generation uint32
	set        cellNo // 0 for none
	atime      uint64 // Unix nanoseconds with the top bit flipped, so that 0 is none
}

func decodeEntry(b []byte) entry {
	return entry{le.Uint32(b), cellNo(le.Uint32(b[4:])), le.Uint64(b[8:])}
}

func (e entry) empty() bool { return e.set == 0 && e.atime == 0 }

type header struct {
	users uint64 // entries that have a set
	free  [classes]cellNo
}

func (s Store) header() (h header, _ error) {
	var b [headerBytes]byte
	if err := s.Sets.Read(b[:], 0); err != nil {
		return h, err
	}
	switch found := le.Uint32(b[8:]); {
	case string(b[:8]) != magic || found == 0:
		return h, damagedf("it has no header")
	case found > version:
		return h, fmt.Errorf("%w: the store of extended attributes has version %d, and this program reads %d", chain.ErrUnsupported, found, version)
	}
	h.users = le.Uint64(b[16:])
	for class := range h.free {
		h.free[class] = cellNo(le.Uint32(b[24+4*class:]))
	}
	return h, nil
}

func (s Store) setHeader(h header) error {
	b := le.AppendUint64(le.AppendUint64([]byte(magic), version), h.users)
	for _, first := range h.free {
		b = le.AppendUint32(b, uint32(first))
	}
	return s.Sets.Write(b, 0)
}

// Format empties the store.
func (s Store) Format() error {
	if err := s.Inodes.Resize(0); err != nil {
		return err
	}
	return s.dropSets()
}

func (s Store) dropSets() error {
	clear(s.Known)
	if err := s.Sets.Resize(headerBytes); err != nil {
		return err
	}
	return s.setHeader(header{})
}

// Users counts the files that have attributes, and those that have gone unnoticed.
func (s Store) Users() (uint64, error) {
	h, err := s.header()
	return h.users, err
}

// slot gives the entry of an inode number, whichever file it was made for.
func (s Store) slot(ino ondisk.Ino) (entry, error) {
	var b [entryBytes]byte
	if _, err := s.header(); err != nil {
		return entry{}, err
	}
	err := s.Inodes.Read(b[:], int64(ino)*entryBytes)
	return decodeEntry(b[:]), err
}

func (s Store) entry(k Key) (entry, error) {
	e, err := s.slot(k.Ino)
	return e.of(k), err
}

// of gives an empty entry in place of another file's.
func (e entry) of(k Key) entry {
	if e.generation != k.Generation {
		return entry{generation: k.Generation}
	}
	return e
}

// setEntry takes over a reference to e's set. A failure halfway at worst leaves a set unused.
func (s Store) setEntry(ino ondisk.Ino, e entry) error {
	old, err := s.slot(ino)
	if err != nil || old.empty() && e.empty() {
		return err
	}
	if e.empty() {
		e = entry{}
	}
	b := le.AppendUint64(le.AppendUint32(le.AppendUint32(nil, e.generation), uint32(e.set)), e.atime)
	if err := s.Inodes.Write(b, int64(ino)*entryBytes); err != nil || old.set == e.set {
		return err
	}
	return s.release(old.set)
}

// Get gives a file's stored set, which is the caller's. It is nil if there is none.
func (s Store) Get(k Key) (Set, error) {
	e, err := s.entry(k)
	if err != nil || e.set == 0 {
		return nil, err
	}
	_, b, err := s.used(e.set)
	if err != nil {
		return nil, err
	}
	s.Known.note(b, e.set)
	return decode(b)
}

// Put gives a file the set that Encode has made.
func (s Store) Put(k Key, set []byte) error {
	e, old, err := s.toChange(k)
	if err != nil {
		return err
	}
	if e.set, err = s.acquire(set); err != nil {
		return err
	}
	if err := s.setEntry(k.Ino, e); err != nil || e.set != old {
		return err
	}
	return s.release(e.set) // the entry had a reference already
}

// Drop forgets an inode number. Damage is no error, since what it leaves behind fits no other file.
func (s Store) Drop(ino ondisk.Ino) error {
	if err := s.setEntry(ino, entry{}); !errors.Is(err, ondisk.ErrCorrupt) {
		return err
	}
	return nil
}

// toChange is entry, and reads what else a change is likely to. Damage there then refuses it before it has begun.
func (s Store) toChange(k Key) (e entry, old cellNo, err error) {
	if e, err = s.slot(k.Ino); err == nil && e.set != 0 {
		_, err = s.cell(e.set)
	}
	for _, f := range []File{s.Inodes, s.Sets} {
		if err == nil && f.Length() > 0 {
			err = f.Read(make([]byte, 1), f.Length()-1)
		}
	}
	return e.of(k), e.set, err
}

// ATime gives the zero Time if none is stored.
func (s Store) ATime(k Key) (time.Time, error) {
	e, err := s.entry(k)
	if e.atime == 0 {
		return time.Time{}, err
	}
	return time.Unix(0, int64(e.atime^1<<63)), err
}

// SetATime stores the nearest time between the years 1678 and 2262.
func (s Store) SetATime(k Key, t time.Time) error {
	e, _, err := s.toChange(k)
	if err != nil {
		return err
	}
	e.atime = max(uint64(t.Sub(time.Unix(0, 0)))^1<<63, 1)
	return s.setEntry(k.Ino, e)
}

// scan visits some entries from an inode number on, and gives the next number, or 0 at the end.
func (s Store) scan(from ondisk.Ino, visit func(ondisk.Ino, entry) error) (ondisk.Ino, error) {
	off, err := s.Inodes.NextData(int64(from) * entryBytes)
	if err != nil || off >= min(s.Inodes.Length(), maxEntries*entryBytes) {
		return 0, err
	}
	ino, b := ondisk.Ino(off/entryBytes), make([]byte, scanBytes)
	for err = s.Inodes.Read(b, int64(ino)*entryBytes); err == nil && len(b) > 0; ino, b = ino+1, b[entryBytes:] {
		if e := decodeEntry(b); !e.empty() {
			err = visit(ino, e)
		}
	}
	return ino, err
}

func (s Store) scanAll(visit func(ondisk.Ino, entry) error) error {
	next, err := s.scan(0, visit)
	for next != 0 && err == nil {
		next, err = s.scan(next, visit)
	}
	return err
}

// Sweep drops some entries of files that are gone, from an inode number on. It gives the next number, or 0 at the end.
func (s Store) Sweep(from ondisk.Ino, exists func(Key) (bool, error)) (ondisk.Ino, error) {
	return s.scan(from, func(ino ondisk.Ino, e entry) error {
		if found, err := exists(Key{ino, e.generation}); found || err != nil {
			return err
		}
		return s.Drop(ino)
	})
}
