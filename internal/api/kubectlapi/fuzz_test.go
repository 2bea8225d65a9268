package kubectlapi

import (
	"bytes"
	"errors"
	"io"
	"testing"
)

func FuzzFrames(f *testing.F) {
	f.Add([]byte("D\x00\x00\x00\x02hiS\x00\x00\x00\x00"))
	f.Add([]byte("F\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		if data, err := io.ReadAll(&FrameReader{From: bytes.NewReader(input)}); len(data) > len(input) || err == nil && !bytes.Contains(input, []byte{frameSuccess}) {
			t.Errorf("%q is taken as %q, %v", input, data, err)
		}
		var framed bytes.Buffer
		w := FrameWriter{To: &framed}
		_, err := w.Write(input)
		if err := errors.Join(err, w.End(nil)); err != nil {
			t.Fatal(err)
		}
		if data, err := io.ReadAll(&FrameReader{From: &framed}); err != nil || !bytes.Equal(data, input) {
			t.Errorf("%q reads back as %q, %v", input, data, err)
		}
	})
}
