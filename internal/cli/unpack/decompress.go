package unpack

import (
	"bufio"
	"compress/bzip2"
	"errors"
	"io"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// Decompress undoes gzip, bzip2 or zstd. Input that starts as none of them comes back as it is.
func Decompress(r io.Reader) (io.ReadCloser, error) {
	in := bufio.NewReader(r)
	peeked, _ := in.Peek(6) // whoever reads on meets the error
	switch start := string(peeked); {
	case strings.HasPrefix(start, "\x1f\x8b"):
		return gzip.NewReader(in)
	case strings.HasPrefix(start, "BZh"):
		return io.NopCloser(bzip2.NewReader(in)), nil
	case strings.HasPrefix(start, "\x28\xb5\x2f\xfd"):
		decoder, err := zstd.NewReader(in, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	case start == "\xfd7zXZ\x00":
		return nil, errors.New("the input is compressed with xz: pass it through xz --decompress --stdout")
	}
	return io.NopCloser(in), nil
}
