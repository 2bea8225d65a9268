package nilfs

import "io"

// Device is all that the engine asks of its storage. Reads may run beside
// each other and beside a write or flush. A write is durable, and ordered
// before later ones, only once Flush has returned.
type Device interface {
	io.ReaderAt
	io.WriterAt
	Flush() error
	// Size gives the present size in bytes.
	Size() (int64, error)
}

// Discarder is a Device that can take back space, for Control.Trim.
type Discarder interface {
	// Discard says that the content of a range no longer matters.
	Discard(off, length int64) error
}

// Redoer is a Device that may have a redo log beside it. Open brings in the
// changes that only the log has, and with Options.Redo adds to it.
type Redoer interface {
	// Redo gives the log, or nil if there is none. What is written to it must outlive the process.
	Redo() (Device, error)
	// ExpectRedo durably notes, apart from the log, the name of a mount that has one.
	ExpectRedo(mount string) error
	// ExpectedRedo gives the name that was noted last, or "".
	ExpectedRedo() string
}

// Sparse is a Device on which the first write to a place costs more than later ones.
type Sparse interface {
	// NextHole gives the first offset from off on that was never written. It is only a hint.
	NextHole(off int64) int64
}
