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
