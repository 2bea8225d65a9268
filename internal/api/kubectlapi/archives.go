package kubectlapi

import (
	"strings"
	"time"
)

// FromArchiveAnnotation, on a new claim, has the name of the archive that it is to be restored from.
const FromArchiveAnnotation = Group + "/from-archive"

// Entitlements lists the UIDs of namespaces and the IDs of volumes whose deleted
// claims and archives belong to a namespace. Its own UID comes first.
func Entitlements(namespaceUID string, annotations map[string]string) []string {
	return strings.Fields(namespaceUID + " " + strings.ReplaceAll(annotations[InheritsAnnotation], ",", " "))
}

// ArchiveStatus says how far a claim's archive is behind.
type ArchiveStatus struct {
	Store string `json:"store"`
	// Current is when the archive last lacked nothing. It is absent until the first copy is whole.
	Current time.Time `json:"current,omitzero"`
	Lag     int64     `json:"lagSeconds"`
	Trouble string    `json:"trouble,omitempty"`
}

// ArchiveForgetting says how far an archive has come with forgetting.
type ArchiveForgetting string

// The values.
const (
	ArchiveErased    ArchiveForgetting = "erased"
	ArchiveHidden    ArchiveForgetting = "hidden"    // later moments still build on the forgotten ones' objects
	ArchivePending   ArchiveForgetting = "pending"   // it will forget when it has caught up
	ArchiveUnreached ArchiveForgetting = "unreached" // the claim has left an archive that has not expired
)

// Archives lists archives.
type Archives struct {
	Archives []Archive `json:"archives"`
	// Failures say which stores and archives could not be read.
	Failures []string `json:"failures,omitempty"`
}

// Archive is that of one volume, in one store.
type Archive struct {
	// Name is STORE/NAMESPACE-UID/KEY.NODE.
	Name         string `json:"name"`
	Store        string `json:"store"`
	NamespaceUID string `json:"namespaceUID"`
	Volume       string `json:"volume"`
	// These describe the claim that it was last written for.
	Namespace       string   `json:"namespace"`
	Claim           string   `json:"claim"`
	Size            int64    `json:"sizeBytes"`
	Block           bool     `json:"block,omitempty"`
	StorageClass    string   `json:"storageClass"`
	AttributesClass string   `json:"attributesClass,omitempty"`
	AccessModes     []string `json:"accessModes"`

	Stored int64 `json:"storedBytes"`
	// Expires is absent unless its claim has been deleted, or has left it.
	Expires time.Time `json:"expires,omitzero"`
	// Count is that of its moments. Moments has only the oldest and the newest, unless one archive or claim was asked for.
	Count   int              `json:"count"`
	Moments []ArchivedMoment `json:"moments"`
}

// ArchivedMoment is one state that an archive can restore.
type ArchivedMoment struct {
	Point
	Snapshot bool `json:"snapshot,omitempty"`
	// Landmark is the loss that followed, in words.
	Landmark string `json:"landmark,omitempty"`
}
