// Package cluster is what the controller and the node plugins need of the cluster
// around them: the questions that they put to the API server, and connections to
// each other over mutual TLS.
package cluster

import (
	"context"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

// Cluster is what a controller or a node plugin runs in.
type Cluster struct {
	API
	// Authority keeps a controller's certificate authority where no node can read it.
	// Without it, the controller makes keys that all share.
	Authority pki.Store
	// Placements, if set, knows of the volumes that can have another owner than their IDs name.
	Placements Placements
	// TokenFile has the token with which a node proves its name.
	TokenFile string
	// KeyLifetime is how long new keys are valid.
	KeyLifetime time.Duration
	// KeyRefresh is how often the keys are read. It must be well under a
	// quarter of their lifetime.
	KeyRefresh time.Duration
	// Patience is how long a question to all nodes waits for a slow one.
	Patience time.Duration
	// ReportEvery is how often a node looks for something to warn of.
	ReportEvery time.Duration
}

// New gives a cluster with the usual timing.
func New(api API) Cluster {
	return Cluster{
		API:         api,
		KeyLifetime: 365 * 24 * time.Hour,
		KeyRefresh:  30 * time.Second,
		Patience:    3 * time.Second,
		ReportEvery: 10 * time.Second,
	}
}

// NewKeyring gives the keyring of a process with that role.
func (c Cluster) NewKeyring(role pki.Role) *pki.Keyring {
	return pki.NewKeyring(pki.Config{Store: c.API, Authority: c.Authority, Lifetime: c.KeyLifetime, Refresh: c.KeyRefresh}, role)
}

// API is all that the driver needs of the API server.
type API interface {
	pki.Store
	// WatchNodes calls update with all members, at first and after each change,
	// until ctx ends.
	WatchNodes(ctx context.Context, update func([]Member))
	// NodeOfToken says on which node the plugin runs that was given a token.
	NodeOfToken(ctx context.Context, token string) (ids.Node, error)
	// Claim gives the claim for which a volume is being made.
	Claim(ctx context.Context, namespace, name, volumeName string) (Claim, error)
	// VolumeSnapshot gives the object for which a snapshot is being made.
	VolumeSnapshot(ctx context.Context, namespace, name, snapshotName string) (Object, error)
	// VolumeGroupSnapshot gives the object for which a group snapshot is being made.
	VolumeGroupSnapshot(ctx context.Context, namespace, name, groupName string) (Object, error)
	// Warn tells the owner of a volume's claim, if it has one, or of a node.
	Warn(ctx context.Context, w Warning) error
	// Inform tells the owner of an object what has been done for it.
	Inform(n Notice)
	// Owner says whose a volume is, by its PersistentVolume, which a node finds
	// only under that name. It gives the zero Owner if there is none.
	Owner(ctx context.Context, volumeName string, volume ids.ID) (Owner, error)
	// Entitlements is kubectlapi.Entitlements for the namespace of that name.
	Entitlements(ctx context.Context, namespace string) ([]string, error)
}

// Placements says who has a volume that can move.
type Placements interface {
	// CurrentOwner asks the API server, and no cache. The node is empty for a volume that has no placement.
	CurrentOwner(ctx context.Context, volume ids.ID) (ids.Node, ids.Epoch, error)
}

// Member is one node's plugin.
type Member struct {
	Node ids.Node
	// Address is the HOST:PORT of its node API, or empty if it has none yet.
	Address string
	// DownSince is zero while the plugin is ready.
	DownSince time.Time
}

// Object is what the driver needs of the object behind a request.
type Object struct {
	Created     time.Time
	UID         string
	Annotations map[string]string
	// Restored says that a backup tool has made the object from a copy of another.
	Restored bool
	// Inherited has the annotations of a snapshot's claim, if the snapshot has a copy of them.
	Inherited map[string]string
	// Gone says that it no longer exists. All else is then zero.
	Gone bool
}

// Claim is what the driver needs of a PersistentVolumeClaim.
type Claim struct {
	Object
	// Selected is the scheduler's choice, and empty with Immediate binding.
	Selected ids.Node
}

// Warning is something that the owner of a volume or a node should know.
type Warning struct {
	Node string
	// VolumeName is the name in the request that made the volume, and empty if
	// the warning is about the node.
	VolumeName string
	Volume     ids.ID
	Reason     string
	Message    string
}

// Notice is something that the owner of a claim or a VolumeSnapshot may want to know.
type Notice struct {
	// Snapshot says that the object is a VolumeSnapshot.
	Snapshot             bool
	Namespace, Name, UID string
	Reason, Message      string
}

// Owner is the claim that a volume is bound to, and what its PersistentVolume says.
type Owner struct {
	Namespace, Claim string
	// NamespaceUID is empty if the namespace of that name is not surely the claim's.
	NamespaceUID                  string
	StorageClass, AttributesClass string
	AccessModes, MountOptions     []string
}
