package kubectlapi

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
)

func framed(t *testing.T, failure error, parts ...string) []byte {
	t.Helper()
	var reply bytes.Buffer
	w := FrameWriter{&reply}
	for _, part := range parts {
		if _, err := io.WriteString(w, part); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.End(failure); err != nil {
		t.Fatal(err)
	}
	return reply.Bytes()
}

func unframed(reply []byte) (string, error) {
	data, err := io.ReadAll(&FrameReader{From: bytes.NewReader(reply)})
	return string(data), err
}

func TestWholeReply(t *testing.T) {
	long := strings.Repeat("x", 2*maxPayload+1)
	if got, err := unframed(framed(t, nil, "a", "", long)); err != nil || got != "a"+long {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestReplyCutAnywhereIsAnError(t *testing.T) {
	for _, failure := range []error{nil, errors.New("late")} {
		reply := framed(t, failure, "first", "second")
		for n := range reply {
			if _, err := unframed(reply[:n]); !errors.Is(err, errCut) {
				t.Errorf("after %d of %d bytes: %v", n, len(reply), err)
			}
		}
	}
}

func TestLateFailureReachesTheReader(t *testing.T) {
	if got, err := unframed(framed(t, errors.New("bad block"), "a")); got != "a" || err == nil || err.Error() != "bad block" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestOtherTextIsNoReply(t *testing.T) {
	if _, err := unframed([]byte("Service Unavailable")); err == nil {
		t.Error("it passed for a whole reply")
	}
}
