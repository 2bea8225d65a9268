package kubectlapi

import (
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// ReasonMounted is the reason in the Status that refuses to roll back a volume in use.
const ReasonMounted = "VolumeMounted"

// Status says where a volume is and what it holds.
type Status struct {
	Node string `json:"node"`
	// Backend is "kernel", "fuse" or "not mounted".
	Backend string `json:"backend"`
	Size    int64  `json:"sizeBytes"`
	// Live, Snapshots and History are what the present holds, what only snapshots
	// add and what only other checkpoints add. The last two are estimates.
	Live      int64 `json:"liveBytes"`
	Snapshots int64 `json:"snapshotBytes"`
	History   int64 `json:"historyBytes"`
	// Oldest is the earliest moment that can be asked for.
	Oldest time.Time `json:"oldest"`
}

// Point is one checkpoint.
type Point struct {
	Checkpoint nilfs.CheckpointNo `json:"checkpoint"`
	Time       time.Time          `json:"time"`
}

// Resolved is the checkpoint that a moment stands for.
type Resolved struct {
	Point
	// Volume is the ID of the volume whose checkpoint it is.
	Volume string `json:"volume"`
}

// Moment is one row of a timeline.
type Moment struct {
	Point
	Snapshot bool `json:"snapshot,omitempty"`
	// Names are those of the CSI snapshots that hold it, as in their requests.
	Names []string `json:"names,omitempty"`
	// Undo says that it is the state before a rollback.
	Undo bool `json:"undo,omitempty"`
	// Written is what the kept checkpoints since the row before have added to the
	// log. The cleaner's own do not count.
	Written int64 `json:"writtenBytes"`
}

// Version is what a path led to from some checkpoint on.
type Version struct {
	Point
	// Gone says that the path disappeared there. The other fields are then zero.
	Gone     bool      `json:"gone,omitempty"`
	Type     diff.Type `json:"type,omitempty"`
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified,omitzero"`
}

// Change is one difference between two checkpoints.
type Change = diff.Entry

// Rolled is the result of a rollback.
type Rolled struct {
	// To is the checkpoint that the present now equals.
	To Point `json:"to"`
	// Undo is the state before, which is kept until `forget` passes it. It is zero
	// if the present equalled To without any rollback.
	Undo Point `json:"undo,omitzero"`
}

// Forgotten says what is left of a history.
type Forgotten struct {
	// Checkpoints counts those that were deleted.
	Checkpoints int `json:"checkpoints"`
	// Oldest is where the history now starts, but for Kept.
	Oldest Point `json:"oldest"`
	// Kept lists the older states that can still be read.
	Kept []Kept `json:"kept,omitempty"`
}

// Kept is a checkpoint that could not be forgotten.
type Kept struct {
	Point
	Holder Holder `json:"holder"`
	// Name is that of a CSI snapshot, as in its request.
	Name string `json:"name,omitempty"`
}

// Holder says what keeps a checkpoint.
type Holder string

// The holders.
const (
	HeldBySnapshot Holder = "snapshot" // a CSI snapshot
	HeldByCopy     Holder = "copy"     // a restore or clone that is under way
	HeldByRestore  Holder = "restore"  // a read-only restore that shows it in place
	HeldByMark     Holder = "mark"     // a snapshot that was made by hand
	HeldByReader   Holder = "reader"   // an export or diff that is under way
)

// Imported is the result of an import.
type Imported struct {
	Streams int `json:"streams"`
	// Time is that of the last stream's checkpoint.
	Time time.Time `json:"time"`
}
