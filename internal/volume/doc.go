// Package volume is the one way to open, lock, sync, read and resize a volume.
//
// An Image names a volume by its file, and finds out whether and where that is
// mounted. Opening it gives a Volume, which works alike on an unmounted image and
// on a mount of either backend. A Past reads one checkpoint beside any writer.
//
// Those who maintain a volume and those who read its past may be different
// processes. They agree through OFD byte-range locks on the image itself, which
// die with their holder, need no path in common and are independent of the
// writer's flock:
//
//	byte 0     maintenance: exclusive to clean, resize, mark or delete
//	           checkpoints, shared to read a batch
//	byte N     shared: pins checkpoint N, which then gives way only to writes
//	byte 2^62  held while waiting for byte 0, so that neither side starves
//	the next   held to change the image's Notes
//	2^62 + 2   exclusive while the file is shortened
//	2^62 + 3   the engine's: held by the writer, whose redo log readers then leave alone
//	2^62 + 4   shared while an undo writes
//
// docs/architecture.md gives the order of all locks.
package volume
