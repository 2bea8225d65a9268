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
// Volumes and Trees are safe for concurrent use. A device must have one writer
// only, which OpenImage enforces.
//
// One mutex per volume guards the metadata of all its trees. These waits for the
// device happen outside it, so other calls go on meanwhile:
//
//   - Reads of file data, once the blocks have been located.
//   - Writes of full logs, which a queue carries out in the background.
//   - The last writes and the flush of Sync, Fsync and CleanSegments. Callers
//     that wait together share one flush.
//   - Reads of the first 32 MiB of the blocks that a cleaning pass moves.
//
// These happen under the mutex, and stall every other call on the volume:
//
//   - A miss in the metadata cache, and the read-ahead of a read-only volume.
//   - Reading the old content of a block that a write covers only in part.
//   - Backpressure: whoever queues a log while eight requests are pending waits
//     for the oldest, which may be a flush.
//   - Building a checkpoint, or logging changes that have outgrown memory.
//     Either can meet any number of cache misses, and backpressure.
//   - The rest of a cleaning pass. It drains the queue, reads the first header
//     of each segment, logs the moved blocks, builds a checkpoint and waits for
//     the reads of file data that are under way.
//   - Deleting or truncating a file, or punching a hole. Each walks the whole
//     range of the block map in one step, however large it is.
//   - Trim's discards, Refresh, and most of Rollback, Resize and Close.
package nilfs
