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
// With Options.Redo, each change also goes to a redo log beside the device before
// its call returns. It then outlives the process, and a small Fsync flushes only
// that log. Open replays what no checkpoint contains.
//
// When a write or flush fails, or a change meets damage halfway, the volume
// stops: every later change and sync fails, and the device keeps its last
// checkpoint.
//
// # Extended attributes
//
// NILFS2 has no place for extended attributes, ACLs or access times. They are kept
// in the store: ordinary files in a directory of the root, which a Tree hides. So
// every checkpoint has them, and the kernel mounts and cleans the volume as any other.
//
// # Concurrency
//
// Volumes and Trees are safe for concurrent use. A device must have one writer
// only, which OpenImage enforces.
//
// One mutex per volume guards the metadata of all its trees. These waits for the
// device happen outside it, so other calls go on meanwhile:
//
//   - Reads of file data, once the blocks have been located.
//   - Writes of full logs, which a queue carries out in the background. A change
//     that has added to a long queue waits for it afterwards.
//   - Flushes of the redo log.
//   - The last writes and the flush of Sync, Fsync and CleanSegments. Callers
//     that wait together share one flush.
//   - Reads of the first 32 MiB of the blocks that a cleaning pass moves.
//
// These happen under the mutex, and stall every other call on the volume:
//
//   - A miss in the metadata cache, and the read-ahead of a read-only volume.
//   - Reading the old content of a block that a write covers only in part.
//   - Writing a record to the redo log, which waits only for the page cache.
//   - Backpressure, but only once 24 requests are pending.
//   - The last step of a checkpoint, which logs the changed block maps, directories
//     and inodes. Logging changes that have outgrown memory.
//   - The rest of a cleaning pass. It drains the queue, reads the first header
//     of each segment, logs the moved blocks, builds a checkpoint and waits for
//     the reads of file data that are under way.
//   - Truncating a file or punching a hole. Each walks the whole range of the
//     block map in one step, however large it is. Deleting goes in short steps.
//   - Trim's discards, Refresh, and most of Rollback, Resize and Close.
package nilfs
