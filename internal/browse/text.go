package browse

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	textdiff "github.com/rogpeppe/go-internal/diff"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

const (
	previewBytes = 64 << 10
	compareBytes = 4 << 20
)

// excerpt is text for the page, and a note on what it leaves out.
type excerpt struct {
	Text string `json:"text"`
	Note string `json:"note,omitempty"`
}

func excerptOf(data []byte) excerpt {
	e := excerpt{Text: display.Plain(strings.ReplaceAll(string(data[:min(len(data), previewBytes)]), "\r\n", "\n"))}
	if len(data) > previewBytes {
		e.Note = fmt.Sprintf("Only the first %s are shown.", display.Bytes(previewBytes))
	}
	return e
}

// read gives one byte more than limit, if the file has that.
func (s *server) read(ctx context.Context, claim string, q kubectlapi.Query, limit int64) ([]byte, error) {
	contents, err := kubectlapi.OpenFile(ctx, s, claim, q)
	if err != nil {
		return nil, err
	}
	defer contents.Close()
	return io.ReadAll(io.LimitReader(contents, limit+1))
}

// isText allows for a few bytes of an older encoding.
func isText(data []byte) bool {
	return !bytes.Contains(data, []byte{0}) && (utf8.Valid(data) || len(bytes.ToValidUTF8(data, nil)) >= len(data)*3/4)
}

func (s *server) preview(ctx context.Context, r request) (excerpt, error) {
	switch data, err := s.read(ctx, r.claim, r.Query, previewBytes); {
	case err != nil:
		return excerpt{}, err
	case len(data) == 0:
		return excerpt{Note: "The file is empty."}, nil
	case !isText(data):
		return excerpt{Note: "This is not text. Download it to look at it."}, nil
	default:
		return excerptOf(data), nil
	}
}

// compare gives a unified diff from a file of the moment to what its path has now. Only if that is nothing does it follow a rename.
func (s *server) compare(ctx context.Context, r request) (excerpt, error) {
	since, err := s.changesSince(ctx, r)
	if err != nil {
		return excerpt{}, err
	}
	now, exists := since.successor(r.Path)
	if !exists {
		return excerpt{Note: "The file has been removed since."}, nil
	}
	before, err := s.read(ctx, r.claim, r.Query, compareBytes)
	if err != nil {
		return excerpt{}, err
	}
	after, err := s.read(ctx, r.claim, kubectlapi.Query{Path: now, Volume: r.Volume}, compareBytes)
	if err != nil {
		return excerpt{}, err
	}
	e := difference(diff.Path(r.Path).String()+" at "+r.At, before, diff.Path(now).String()+" now", after)
	if now != r.Path {
		e.Note = fmt.Sprintf("It is now %s. %s", diff.Path(now), e.Note)
	}
	return e, nil
}

func difference(oldName string, before []byte, newName string, after []byte) excerpt {
	switch {
	case max(len(before), len(after)) > compareBytes:
		return excerpt{Note: fmt.Sprintf("Files above %s are not compared here. Download both.", display.Bytes(compareBytes))}
	case bytes.Equal(before, after):
		return excerpt{Note: "The contents are the same now."}
	case !isText(before) || !isText(after):
		return excerpt{Note: "The contents differ, and are not text."}
	}
	_, unified, _ := bytes.Cut(textdiff.Diff(oldName, before, newName, after), []byte("\n"))
	return excerptOf(unified)
}
