package unpack

import (
	"bytes"
	"io"
	"testing"

	"github.com/klauspost/compress/zstd"
)

func TestDecompress(t *testing.T) {
	const text = "what was packed"
	encoder, err := zstd.NewWriter(nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, input := range [][]byte{[]byte(text), encoder.EncodeAll([]byte(text), nil)} {
		r, err := Decompress(bytes.NewReader(input))
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(r); err != nil || string(got) != text || r.Close() != nil {
			t.Errorf("%q gave %q, %v", input, got, err)
		}
	}
}
