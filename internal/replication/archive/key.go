package archive

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"slices"
	"strings"
)

const (
	keyPrefix = "NILFS-CSI-ARCHIVE-KEY-"
	keyBytes  = 32
	// typoBytes of a checksum tell a mistyped key from another one.
	typoBytes = 3
)

// Key opens any number of archives, each of which has a key of its own that follows from it.
type Key struct {
	secret *[keyBytes]byte // a pointer, so that printing a Key shows nothing
	scope  scope
}

// scope is what a key was derived for, and zero for one that a user has made.
type scope [sha256.Size]byte

// For derives the key of one claim's archive, which opens no other. k opens that archive too.
func (k Key) For(n Name) Key { return k.within(sha256.Sum256([]byte(n.String()))) }

func (k Key) within(s scope) Key {
	if k.scope != (scope{}) || s == (scope{}) {
		return k
	}
	secret, _ := hkdf.Key(sha256.New, k.secret[:], s[:], "nilfs-csi archive scope 1", keyBytes) // only far longer keys fail
	return Key{(*[keyBytes]byte)(secret), s}
}

// Bytes gives the key as KeyFromBytes reads it.
func (k Key) Bytes() []byte { return slices.Concat(k.secret[:], k.scope[:]) }

// KeyFromBytes undoes Bytes.
func KeyFromBytes(b []byte) (Key, error) {
	if len(b) != keyBytes+len(scope{}) {
		return Key{}, errors.New("the archive's key has the wrong length")
	}
	return Key{new([keyBytes]byte(b)), scope(b[keyBytes:])}, nil
}

// NewKey gives a random key.
func NewKey() Key {
	k := Key{secret: new([keyBytes]byte)}
	_, _ = rand.Read(k.secret[:]) // it never fails
	return k
}

// Text gives the key as ParseKey reads it.
func (k Key) Text() string {
	sum := sha256.Sum256(k.secret[:])
	return keyPrefix + base32.StdEncoding.EncodeToString(append(k.secret[:], sum[:typoBytes]...))
}

// ParseKey reads a file with one key, and any comments that start with #. No error quotes it.
func ParseKey(file string) (Key, error) {
	var text string
	// Windows writes a mark at the start, and in UTF-16 a zero after each of these characters.
	for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
		file = strings.TrimPrefix(file, mark)
	}
	for line := range strings.Lines(strings.ReplaceAll(file, "\x00", "")) {
		line, _, _ = strings.Cut(line, "#")
		text += strings.ToUpper(strings.Join(strings.Fields(line), ""))
	}
	if strings.Count(text, keyPrefix) != 1 {
		return Key{}, errors.New("it must hold one key that starts with " + keyPrefix + ", as `nilfs-csi archive keygen` prints it")
	}
	raw, _ := base32.StdEncoding.DecodeString(strings.TrimPrefix(text, keyPrefix)) // the comparison finds a failure
	k := Key{secret: new([keyBytes]byte)}
	if copy(k.secret[:], raw); k.Text() != text {
		return Key{}, errors.New("the key is mistyped or cut off")
	}
	return k, nil
}

// archiveID is random, and makes the key of one archive useless for any other.
type archiveID [16]byte

// sealer encrypts the objects of one archive. Each opens only under the name that it was sealed with.
type sealer struct {
	id    archiveID
	scope scope
	// check tells a wrong key from damage.
	check [8]byte
	aead  cipher.AEAD
}

func (k Key) sealer(id archiveID) (s sealer, _ error) {
	derived, err := hkdf.Key(sha256.New, k.secret[:], id[:], "nilfs-csi archive 1", keyBytes+len(s.check))
	if err != nil {
		return s, err
	}
	block, err := aes.NewCipher(derived[:keyBytes])
	if err != nil {
		return s, err
	}
	s.id, s.scope, s.check = id, k.scope, [8]byte(derived[keyBytes:])
	s.aead, err = cipher.NewGCMWithRandomNonce(block)
	return s, err
}

// seal appends to a buffer.
func (s sealer) seal(to []byte, name string, plain []byte) []byte {
	return s.aead.Seal(to, nil, plain, []byte(name))
}

// open uses the memory of sealed.
func (s sealer) open(name string, sealed []byte) ([]byte, error) {
	plain, err := s.aead.Open(sealed[:0], nil, sealed, []byte(name))
	if err != nil {
		return nil, damagedf("the object %s is altered, or is another one", name)
	}
	return plain, nil
}
