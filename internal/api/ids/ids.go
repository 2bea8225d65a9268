// Package ids makes and parses the IDs of volumes and snapshots. An ID names
// the node on which it was made, which has it unless its volume has moved:
//
//	vol:NODE:KEY
//	snap:NODE:KEY
//	group:NODE:KEY
//
// The longest has 102 bytes, within the 128 that CSI allows.
package ids

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// ErrMalformed means that no node can have issued an ID.
var ErrMalformed = errors.New("not one of this driver's IDs")

// Kind says what an ID names.
type Kind string

// The kinds of ID.
const (
	Volume   Kind = "vol"
	Snapshot Kind = "snap"
	Group    Kind = "group" // a group snapshot
)

// Node is a node's key. It is a valid label value, and the node's topology.
type Node string

// Key tells apart the volumes or snapshots of one node. It is 32 hexadecimal
// digits, and so safe as a file name.
type Key string

// Epoch counts how often a volume has changed its owner.
type Epoch uint64

// Revision orders the controller's decisions about where one volume belongs.
type Revision uint64

// ID names a volume or a snapshot.
type ID struct {
	Kind Kind
	Node Node
	Key  Key
}

const (
	maxLabel  = 63
	keyDigits = 32
	// nodeDigits of hash stand in for the part of a node's name that is cut off.
	nodeDigits = 16
)

var (
	labelPattern  = regexp.MustCompile(`^[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$`)
	prefixPattern = regexp.MustCompile(`^[A-Za-z0-9][-A-Za-z0-9_.]*`)
	keyPattern    = regexp.MustCompile(`^[0-9a-f]{32}$`)
)

// NodeOf gives the key of a node: its name if that is a valid label value,
// and otherwise the start of the name and a hash of all of it.
func NodeOf(name string) Node {
	if labelPattern.MatchString(name) {
		return Node(name)
	}
	prefix := prefixPattern.FindString(name)
	if prefix == "" {
		prefix = "node"
	}
	return Node(prefix[:min(len(prefix), maxLabel-nodeDigits-1)] + "-" + digest(name)[:nodeDigits])
}

// KeyOf derives a key from the name in a request, so that retries agree.
// The generation is 0 unless a deleted volume of that name still has the key.
func KeyOf(kind Kind, name string, generation int) Key {
	return Key(digest(fmt.Sprintf("%s:%d:%s", kind, generation, name))[:keyDigits])
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:])
}

// ParseKey reports whether s is a key.
func ParseKey(s string) (Key, bool) { return Key(s), keyPattern.MatchString(s) }

// Parse reads an ID of the given kind.
func Parse(kind Kind, s string) (ID, error) {
	parts := strings.SplitN(s, ":", 3)
	if len(parts) != 3 || Kind(parts[0]) != kind || !labelPattern.MatchString(parts[1]) || !keyPattern.MatchString(parts[2]) {
		return ID{}, fmt.Errorf("%.140q is %w, which look like %s:NODE:KEY", s, ErrMalformed, kind)
	}
	return ID{kind, Node(parts[1]), Key(parts[2])}, nil
}

func (id ID) String() string { return fmt.Sprintf("%s:%s:%s", id.Kind, id.Node, id.Key) }
