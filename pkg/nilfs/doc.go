// Package nilfs formats, reads and writes NILFS2 file systems, in the format
// that the Linux kernel and nilfs-utils use.
//
// Format prepares a Device, and Open gives its Volume. A Volume has a present
// Tree, which can be changed, and a read-only Tree for each checkpoint. Its
// checkpoints and segments are managed through Control.
//
// # Durability
//
// Changes collect in memory and are appended to the device as logs. They
// become part of the file system all at once, with the next checkpoint:
//
//	| log | log | log + super root | data-sync log | log | log + super root |
//	 \------ checkpoint 7 ------/   \------------ checkpoint 8 ------------/
//
// A checkpoint is made at Sync, Fsync and Close, and five seconds after a
// change. Its logs may contain more than fits in memory. A data-sync log makes
// overwritten blocks of one file durable without a checkpoint, and is replayed
// after a crash. No block that a checkpoint needs is ever overwritten; space
// returns only through Control.CleanSegments.
//
// When a write or flush fails, or a change meets damage halfway, the volume
// stops: every later change and sync fails, and the device keeps its last
// checkpoint.
//
// # Concurrency
//
// Volumes and Trees are safe for concurrent use. One mutex per volume guards
// the metadata. Reads of file data and waits for the device happen outside it.
// A device must have one writer only, which OpenImage enforces.
package nilfs
