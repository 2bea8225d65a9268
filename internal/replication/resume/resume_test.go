package resume

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
)

var errCut = errors.New("cut off")

// attempt sends a stream as far as cut, and gives what the receiver has got and how much of that travelled.
func attempt(s Spool, stream []byte, cut int) (got []byte, sent int, err error) {
	var whole, wire bytes.Buffer
	err = s.Receive(&whole, func(p *nodeapi.Prefix, w io.Writer) error {
		return Send(io.MultiWriter(w, &wire), p, func(w io.Writer) error {
			for part := range slices.Chunk(stream[:cut], 1000) {
				if _, err := w.Write(part); err != nil {
					return err
				}
			}
			if cut < len(stream) {
				return errCut
			}
			return nil
		})
	})
	return whole.Bytes(), wire.Len(), err
}

func setUp(t *testing.T, spare int64) (Spool, []byte) {
	stream := make([]byte, 100_000)
	rand.Read(stream)
	return Spool{filepath.Join(t.TempDir(), "partial", "key"), func() int64 { return spare }}, stream
}

func TestNoByteTravelsTwice(t *testing.T) {
	s, stream := setUp(t, 1<<30)
	total := 0
	for _, cut := range []int{0, 12_345, 500, 60_000, len(stream), len(stream)} {
		got, sent, err := attempt(s, stream, cut)
		if total += sent; cut == len(stream) && (err != nil || !bytes.Equal(got, stream)) || cut < len(stream) && !errors.Is(err, errCut) {
			t.Fatalf("cut at %d: %d bytes, %v", cut, len(got), err)
		}
	}
	if total != len(stream) {
		t.Errorf("%d bytes travelled", total)
	}
}

func TestAWrongPrefixIsNeverApplied(t *testing.T) {
	s, stream := setUp(t, 1<<30)
	for _, prefix := range [][]byte{make([]byte, 5000), append(slices.Clone(stream), 0)} {
		_, _, _ = attempt(s, stream, 0)
		if err := os.WriteFile(s.Path, prefix, 0o600); err != nil {
			t.Fatal(err)
		}
		if got, _, err := attempt(s, stream, len(stream)); len(got) > 0 || !errors.Is(err, nodeapi.ErrMismatch) {
			t.Errorf("%d bytes, %v", len(got), err)
		}
		if got, _, err := attempt(s, stream, len(stream)); err != nil || !bytes.Equal(got, stream) {
			t.Errorf("then %d bytes, %v", len(got), err)
		}
	}
}

func TestAFullDiskOnlyCostsTheResumption(t *testing.T) {
	s, stream := setUp(t, 0)
	_, _, _ = attempt(s, stream, 60_000)
	if got, sent, err := attempt(s, stream, len(stream)); err != nil || !bytes.Equal(got, stream) || sent != len(stream) {
		t.Errorf("%d bytes, %d sent, %v", len(got), sent, err)
	}
}
