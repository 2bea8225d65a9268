package kubectlapi

import "time"

// StandbyStatus says how far a claim's copy on another node is behind.
type StandbyStatus struct {
	// Node is the key of its node, which is the name unless that is too long for a label. It is absent while none has been found.
	Node string `json:"node,omitempty"`
	// Current is when it last lacked nothing, and absent if it is not known to be whole.
	Current time.Time `json:"current,omitzero"`
	Lag     int64     `json:"lagSeconds"`
	Trouble string    `json:"trouble,omitempty"`
}

// MovePhase says how far a move or a failover has come.
type MovePhase string

// The phases.
const (
	// Settled means that none is under way.
	Settled MovePhase = "Settled"
	Copying MovePhase = "Copying"
	// Ready means that the copy has caught up, and the move waits for the claim's pods to stop.
	Ready     MovePhase = "Ready"
	Switching MovePhase = "Switching"
	// FailingOver lasts until a copy has been found or made.
	FailingOver MovePhase = "FailingOver"
)

// Placement says where a claim is, and where it is going.
type Placement struct {
	Claim  string    `json:"claim"`
	Node   string    `json:"node"`
	Phase  MovePhase `json:"phase"`
	Target string    `json:"target,omitempty"`
	// Sent is what the move has sent so far, after compression, and Held what the volume holds with its history.
	Sent int64 `json:"sentBytes,omitempty"`
	Held int64 `json:"heldBytes,omitempty"`
	// Pods are those that still use the claim on its node.
	Pods []string `json:"pods,omitempty"`
	// Waiting says what holds it up, if anything does.
	Waiting string `json:"waiting,omitempty"`
	// Warning says why its pods may not run on the target.
	Warning string `json:"warning,omitempty"`
	// Outcome is the message of the last move's or failover's Event.
	Outcome string `json:"outcome,omitempty"`
}

// The marks of a volume that has changed its node.
const (
	// OwnerLabel, on a PersistentVolume, has the key of the node.
	OwnerLabel = Group + "/owner"
	// EpochAnnotation counts the changes.
	EpochAnnotation = Group + "/epoch"
	// PlacementLabel is on the ConfigMap that says where a volume belongs.
	PlacementLabel = Group + "/placement"
	// NamespaceAnnotation, on the CSIDriver, says where those are.
	NamespaceAnnotation = Group + "/namespace"
)
