package archive

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// expiringDir has an empty object for each archive that has an end, so that finding those takes one listing.
const expiringDir = "expiring"

var uidPattern = regexp.MustCompile(`^[0-9a-z][-0-9a-z]*$`)

// Claim is what it takes to recognise a cluster's archive, and to make a claim from it.
type Claim struct {
	Namespace       string   `json:"namespace"`
	Name            string   `json:"name"`
	Size            int64    `json:"size"`
	Block           bool     `json:"block,omitempty"`
	StorageClass    string   `json:"storageClass,omitempty"`
	AttributesClass string   `json:"attributesClass,omitempty"`
	AccessModes     []string `json:"accessModes,omitempty"`
}

// Claim is zero for an archive that no cluster has made.
func (a *Archive) Claim() Claim { return a.head.Claim }

// Expires is zero unless the archive has been retired.
func (a *Archive) Expires() time.Time { return a.head.Expires }

// Name is the place of a claim's archive in its store. Its key follows from
// the name, so copying the objects cannot give them to another namespace.
type Name struct {
	NamespaceUID string
	Volume       ids.ID
}

// String gives NAMESPACE-UID/KEY.NODE.
func (n Name) String() string {
	return fmt.Sprintf("%s/%s.%s", n.NamespaceUID, n.Volume.Key, n.Volume.Node)
}

// ParseName undoes String.
func ParseName(text string) (Name, error) {
	uid, volume, _ := strings.Cut(text, "/")
	key, node, _ := strings.Cut(volume, ".")
	return NameOf(uid, ids.ID{Kind: ids.Volume, Node: ids.Node(node), Key: ids.Key(key)}.String())
}

// NameOf checks both parts.
func NameOf(namespaceUID, volumeID string) (Name, error) {
	id, err := ids.Parse(ids.Volume, volumeID)
	if err != nil || !IsUID(namespaceUID) {
		return Name{}, fmt.Errorf("%.80q and %.140q are not a namespace's UID and a volume's ID", namespaceUID, volumeID)
	}
	return Name{namespaceUID, id}, nil
}

// IsUID reports whether text can be the first part of a Name.
func IsUID(text string) bool { return uidPattern.MatchString(text) && text != expiringDir }

// Claims is a store with the archives of any number of claims.
type Claims struct{ Tree Tree }

// Store gives the place of one.
func (c Claims) Store(n Name) Store { return c.Tree.Sub(n.String()) }

// Names lists a namespace's archives, and perhaps places at which there is none any more.
func (c Claims) Names(ctx context.Context, namespaceUID string) (names []Name, _ error) {
	if !IsUID(namespaceUID) {
		return nil, nil
	}
	dirs, err := c.Tree.Sub(namespaceUID).Dirs(ctx)
	for _, dir := range dirs {
		if n, err := ParseName(namespaceUID + "/" + dir); err == nil {
			names = append(names, n)
		}
	}
	return names, err
}

// Retire has Expire erase an archive after some time, unless a writer takes it over before.
func (c Claims) Retire(ctx context.Context, n Name, key Key, expires time.Time) error {
	a, err := Open(ctx, c.Store(n), key)
	if errors.Is(err, ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	h := a.head
	h.Expires = time.Unix(expires.Unix(), 0).UTC()
	if err := c.Tree.Put(ctx, fmt.Sprintf("%s/%d_%s", expiringDir, expires.Unix(), strings.Replace(n.String(), "/", "_", 1)), nil); err != nil {
		return err
	}
	return a.replace(ctx, h)
}

// Expire erases the archives whose time has come. It believes only their heads, which nobody can forge.
func (c Claims) Expire(ctx context.Context, master Key, now time.Time) (erased []Name, failure error) {
	markers, failure := c.Tree.List(ctx, expiringDir)
	for _, marker := range markers {
		stamp, rest, _ := strings.Cut(strings.TrimPrefix(marker, expiringDir+"/"), "_")
		seconds, stampErr := strconv.ParseInt(stamp, 10, 64)
		n, err := ParseName(strings.Replace(rest, "_", "/", 1))
		if err != nil || stampErr != nil || seconds > now.Unix() {
			continue
		}
		a, err := Open(ctx, c.Store(n), master.For(n))
		if err == nil && !a.Expires().IsZero() && !a.Expires().After(now) {
			if err = a.erase(ctx); err == nil {
				erased = append(erased, n)
			}
		}
		if err == nil || errors.Is(err, ErrNotFound) {
			err = c.Tree.Delete(ctx, marker)
		}
		if err != nil {
			failure = errors.Join(failure, fmt.Errorf("%s: %w", n, err))
		}
	}
	return erased, failure
}

// erase can be interrupted, and begun again.
func (a *Archive) erase(ctx context.Context) error {
	h := a.head
	h.Epoch, h.Writer, h.Points, h.Pending = h.Epoch+1, "", nil, nil
	if err := a.replace(ctx, h); err != nil {
		return err
	}
	if err := a.sweep(ctx); err != nil {
		return err
	}
	// A volume that was brought back meanwhile may have taken the empty archive over.
	if _, version, err := a.store.Get(ctx, headName); err != nil || version != a.version {
		return err
	}
	return a.store.Delete(ctx, headName)
}
