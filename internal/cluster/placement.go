package cluster

import (
	"encoding/json"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// Placement says where a volume belongs that has copies, can move or has moved.
// Any controller may change it, but only the version that it has read.
type Placement struct {
	Volume   ids.ID       `json:"-"`
	Owner    ids.Node     `json:"owner"`
	Epoch    ids.Epoch    `json:"epoch"`
	Revision ids.Revision `json:"revision"`
	// AfterFailover says that the epoch began with one.
	AfterFailover bool `json:"afterFailover,omitempty"`
	// Snapshots are the IDs of those that came with the volume. With Recovered, the owner has yet to name them.
	Snapshots []string `json:"snapshots,omitempty"`
	Recovered bool     `json:"recovered,omitempty"`

	// Wishes and Claim are what the owner and the PersistentVolume last said.
	Wishes Wishes   `json:"wishes,omitzero"`
	Claim  ClaimRef `json:"claim,omitzero"`

	Standby ids.Node `json:"standby,omitempty"`
	Move    Move     `json:"move,omitzero"`
	// FailingOver is a person's word that the owner is lost.
	FailingOver bool `json:"failingOver,omitempty"`
	// Switching lasts from a change of owner until the PersistentVolume shows it. Saved
	// is that object, in JSON, while it is being replaced. Outcome is for the Event.
	Switching bool            `json:"switching,omitempty"`
	Saved     json.RawMessage `json:"saved,omitempty"`
	Outcome   string          `json:"outcome,omitempty"`

	// Former nodes have yet to remove a copy, and Deposed ones to set the volume aside.
	Former  []ids.Node `json:"former,omitempty"`
	Deposed []ids.Node `json:"deposed,omitempty"`
	// Gone is since when nothing has been left of the volume.
	Gone time.Time `json:"gone,omitzero"`

	// Version is the API server's, and empty for one that is not stored yet.
	Version string `json:"-"`
}

// Wishes is a volume's record, and what the controller needs of it.
type Wishes struct {
	Record      string `json:"record,omitempty"`
	Name        string `json:"name,omitempty"`
	Standby     bool   `json:"standby,omitempty"`
	MoveOnDrain bool   `json:"moveOnDrain,omitempty"`
	Archive     string `json:"archive,omitempty"`
}

// ClaimRef names a claim.
type ClaimRef struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	UID       string `json:"uid"`
}

// Move is a change of owner that is being prepared.
type Move struct {
	Target ids.Node `json:"target"`
	// Drain says that nobody has asked for it but by draining the owner.
	Drain bool `json:"drain,omitempty"`
	// FromArchive says that the target makes its copy from the archive, for a failover.
	FromArchive bool `json:"fromArchive,omitempty"`
	// Ready says that the copy has caught up, and HandOver that the owner is to stop.
	Ready    bool `json:"ready,omitempty"`
	HandOver bool `json:"handOver,omitempty"`
}
