package kubectlapi

import (
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// ReasonMounted is the reason in the Status that refuses to roll back a volume in use.
const ReasonMounted = "VolumeMounted"

// Status says where a volume is and what it holds.
type Status struct {
	Node string `json:"node"`
	// Pool is absent for the node's default pool.
	Pool string `json:"pool,omitempty"`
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
	// Covered is the time from which every moment can. Before it, history has gaps.
	Covered time.Time `json:"covered,omitzero"`
	// Borrowed is the room that history has from the pool, beyond the claim's reserve.
	// Charged is borrowed room that files, snapshots or minHistory have come to hold.
	Borrowed int64 `json:"borrowedBytes,omitempty"`
	Charged  int64 `json:"chargedBytes,omitempty"`
	// NoLoan says why history can borrow no more, if it cannot.
	NoLoan string `json:"noLoan,omitempty"`
	// KeepDeleted is how many seconds the claim can be brought back after its deletion.
	KeepDeleted int64 `json:"keepDeletedSeconds,omitempty"`
	// Archive is absent if the claim has none.
	Archive *ArchiveStatus `json:"archive,omitempty"`
	// Standby is absent if the claim asks for none.
	Standby *StandbyStatus `json:"standby,omitempty"`
	// Troubles are what its Events and the metric nilfs_volume_trouble warn of.
	Troubles []Trouble `json:"troubles,omitempty"`
}

// Trouble is one thing that is wrong with a volume or a pool.
type Trouble struct {
	Reason  string `json:"reason"`
	Message string `json:"message"`
}

// Point is one checkpoint.
type Point struct {
	Checkpoint nilfs.CheckpointNo `json:"checkpoint"`
	Time       time.Time          `json:"time"`
}

// PointOf gives a checkpoint's Point.
func PointOf(cp nilfs.Checkpoint) Point { return Point{Checkpoint: cp.No, Time: cp.Time.UTC()} }

// Resolved is the checkpoint that a moment stands for.
type Resolved struct {
	Point
	when.Distance
	// Volume is the ID of the volume whose checkpoint it is.
	Volume string `json:"volume"`
	// Archive names the archive that has it, if the volume has not.
	Archive string `json:"archive,omitempty"`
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
	// Losses are those before which this is the last state. They make it a landmark.
	Losses []Loss `json:"losses,omitempty"`
	// AfterGap says that some moments since the row before cannot be asked for, because their checkpoints were dropped.
	AfterGap bool `json:"afterGap,omitempty"`
}

// Loss is what went missing after a landmark.
type Loss struct {
	// Words is such as "716 files removed, 700 MiB".
	Words string `json:"words"`
	Files int    `json:"files"`
	Bytes int64  `json:"bytes"`
	// Routine says that losses like it keep happening on the volume.
	Routine bool `json:"routine,omitempty"`
}

// Version is what a path led to from some checkpoint on.
type Version struct {
	Point
	// Gone says that the path disappeared there. The other fields are then zero.
	Gone     bool      `json:"gone,omitempty"`
	Type     diff.Type `json:"type,omitempty"`
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified,omitzero"`
	// Last is the last checkpoint that has this version. For a directory that is
	// gone now, it is the last before the loss of its files began.
	Last Point `json:"last,omitzero"`
}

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
	// Archive is empty if the claim has never had one.
	Archive ArchiveForgetting `json:"archive,omitempty"`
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

// Undone is the result of an undo.
type Undone struct {
	// From is the checkpoint that the files came from.
	From Point `json:"from"`
	when.Distance
	// Before is the state before the undo, which a revert needs.
	Before Point `json:"before"`
	// Restored were missing. Removed are those that a revert has taken away again.
	// Left differ from the past, and were not touched.
	Restored    Paths `json:"restored"`
	Overwritten Paths `json:"overwritten"`
	Removed     Paths `json:"removed"`
	Left        Paths `json:"left"`
	Bytes       int64 `json:"bytes"`
}

// Paths counts files and directories, and names the first few.
type Paths struct {
	Count int      `json:"count"`
	Names []string `json:"names,omitempty"`
}

// Add counts one more.
func (p *Paths) Add(name string) {
	const most = 10
	if p.Count++; len(p.Names) < most {
		p.Names = append(p.Names, name)
	}
}

// Deleted lists the deleted claims that can be brought back.
type Deleted struct {
	Claims []DeletedClaim `json:"claims"`
	// Unreachable are the nodes that did not answer, and may have more.
	Unreachable []string `json:"unreachable,omitempty"`
}

// DeletedClaim is one of them.
type DeletedClaim struct {
	Namespace string `json:"namespace"`
	// NamespaceUID is empty if the namespace was gone before the volume was deleted.
	NamespaceUID    string    `json:"namespaceUID,omitempty"`
	Name            string    `json:"name"`
	Volume          string    `json:"volume"`
	Node            string    `json:"node"`
	Size            int64     `json:"sizeBytes"`
	Block           bool      `json:"block,omitempty"`
	StorageClass    string    `json:"storageClass"`
	AttributesClass string    `json:"attributesClass,omitempty"`
	AccessModes     []string  `json:"accessModes"`
	Deleted         time.Time `json:"deleted"`
	// Until is when it goes for good, unless its node needs the room earlier.
	Until time.Time `json:"until"`
	// SetAside says that a failover has left it behind. It is then kept until it is brought back.
	SetAside bool `json:"setAside,omitempty"`
}

// Undeleted is the result of an undelete.
type Undeleted struct {
	PersistentVolume string `json:"persistentVolume"`
}
