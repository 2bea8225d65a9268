package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/browse"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/node/history"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/undo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

func newBrowseCommand() *cobra.Command {
	var flags browse.Flags
	cmd := &cobra.Command{
		Use:   "browse TARGET",
		Short: "Find a moment and get files back, on a page in the browser",
		Long:  "Find a moment and get files back, on a page in the browser.\nIts restore makes an image in the current directory.\n\n" + targetHelp,
		Args:  cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			target := browsedTarget{name: args[0]}
			err := withTarget(cmd.Context(), target.name, false, func(v *volume.Volume) (err error) {
				if !v.Whole() {
					return fmt.Errorf("%s shows one checkpoint, and no past", target.name)
				}
				target.image, err = v.Image()
				return err
			})
			if err != nil {
				return err
			}
			return flags.Run(cmd, target)
		},
	}
	flags.AddTo(cmd)
	return cmd
}

// browsedTarget is a browse.Source with one volume. It has that open only while it answers.
type browsedTarget struct {
	name  string
	image volume.Image
}

func (t browsedTarget) Claims(context.Context) ([]string, error) {
	return []string{display.Name(t.name)}, nil
}

func (browsedTarget) SnapshotNames(context.Context, string) map[string]string { return nil }

// piped gives what write produces, and its error. Closing waits for it to end.
func piped(write func(io.Writer) error) pipeEnd {
	r, w := io.Pipe()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		buffered := bufio.NewWriterSize(w, 64<<10)
		if err := write(buffered); err != nil {
			w.CloseWithError(err)
		} else {
			w.CloseWithError(buffered.Flush())
		}
	}()
	return pipeEnd{bufio.NewReader(r), r, ended}
}

type pipeEnd struct {
	*bufio.Reader
	pipe  io.Closer
	ended <-chan struct{}
}

func (p pipeEnd) Close() error {
	err := p.pipe.Close()
	<-p.ended
	return err
}

func (t browsedTarget) Open(ctx context.Context, op kubectlapi.Operation, _ string, q kubectlapi.Query) (io.ReadCloser, error) {
	reply := piped(func(w io.Writer) error { return t.perform(ctx, op, q, w) })
	if _, err := reply.Peek(1); err != nil && !errors.Is(err, io.EOF) {
		return nil, errors.Join(err, reply.Close())
	}
	return reply, nil
}

func parseOptional(text string) (when.When, error) {
	if text == "" {
		return when.When{}, nil
	}
	return when.Parse(text, time.Local)
}

func (t browsedTarget) perform(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, w io.Writer) error {
	at, atErr := parseOptional(q.At)
	from, fromErr := parseOptional(q.From)
	if err := cmp.Or(atErr, fromErr); err != nil {
		return err
	}
	switch past, out := history.ReaderOf(t.image), json.NewEncoder(w); op {
	case kubectlapi.OpTimeline:
		rows, err := past.Timeline(ctx)
		return kubectlapi.Reply(out, err, rows...)
	case kubectlapi.OpResolve:
		resolved, err := past.Resolve(ctx, at)
		return kubectlapi.Reply(out, err, resolved)
	case kubectlapi.OpList:
		files, err := past.List(ctx, at, q.Path)
		return kubectlapi.Reply(out, err, files...)
	case kubectlapi.OpVersions:
		versions, err := past.Versions(ctx, q.Path)
		return kubectlapi.Reply(out, err, versions...)
	case kubectlapi.OpDiff:
		return past.Diff(ctx, from, at, func(c kubectlapi.Change) error { return out.Encode(c) })
	case kubectlapi.OpExport:
		return past.Export(ctx, at, q.Path, w)
	case kubectlapi.OpUndo:
		done, err := undoAt(ctx, t.name, undo.Request{Paths: []string{q.Path}, At: at, Revert: from, Overwrite: q.Overwrite != ""})
		return kubectlapi.Reply(out, err, done)
	}
	return errors.ErrUnsupported
}

func (t browsedTarget) Restore(ctx context.Context, _ string, q kubectlapi.Query, name string) (string, error) {
	if name != filepath.Base(name) {
		return "", fmt.Errorf("%q is no plain name of a file", name)
	} else if _, err := os.Lstat(name); err == nil {
		return "", fmt.Errorf("%s exists already", name)
	}
	at, atErr := parseOptional(q.At)
	path, pathErr := filepath.Abs(name)
	if err := cmp.Or(atErr, pathErr); err != nil {
		return "", err
	}
	resolved, err := history.ReaderOf(t.image).Resolve(ctx, at)
	if err != nil {
		return "", err
	}
	sent := piped(func(w io.Writer) error { return t.image.Send(ctx, w, resolved.Checkpoint, stream.Source{}) })
	defer sent.Close()
	err = volume.EachStream(sent.Reader, func(r *stream.Reader) error {
		_, err := volume.Image(path).Receive(ctx, r, 0, stream.Options{})
		return err
	})
	return fmt.Sprintf("The image %s is restored from cp:%d.", display.Name(path), resolved.Checkpoint), err
}

func (t browsedTarget) Commands(_ string, q kubectlapi.Query, name string) browse.Commands {
	target, at := display.ShellQuote(t.name), " --at "+display.ShellQuote(q.At)
	path := " " + display.ShellQuote("/"+q.Path) // a name must not pass for a flag
	if q.Path == "." {
		path = ""
	}
	return browse.Commands{
		Download: "nilfs-csi export " + target + path + at + " | tar -x",
		Undo:     "nilfs-csi undo " + target + path + browse.UndoFlags(q),
		Restore:  "nilfs-csi send " + target + at + " | nilfs-csi receive " + display.ShellQuote("./"+cmp.Or(name, "NEW")),
	}
}
