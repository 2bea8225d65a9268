package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/node/history"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/undo"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// RunOperation performs an operation of kubectl nilfs on the volume q.Volume.
func (n *Node) RunOperation(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	key, err := n.KeyOf(ids.Volume, "volume", q.Volume)
	if err != nil {
		return err
	}
	return n.suggestArchive(key, n.runOperation(ctx, key, op, q, upload, reply))
}

func (n *Node) runOperation(ctx context.Context, key ids.Key, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	past, out := history.New(n.Pool, n.Snapshots), json.NewEncoder(reply)
	if op == kubectlapi.OpBackup {
		return past.Backup(ctx, key, q.From, q.At, reply)
	}
	at, atErr := momentOrPresent(q.At)
	from, fromErr := momentOrPresent(q.From)
	if err := errors.Join(atErr, fromErr); err != nil {
		return err
	}
	switch op {
	case kubectlapi.OpStatus:
		s, err := past.Status(ctx, key)
		s.Node, s.Pool, s.Archive = n.Name, n.PoolName, n.archiveStatus(key)
		if v, err := n.Pool.Volume(key); err == nil {
			found, _ := n.Troubles(ctx, v) // it gives those that it has found before a failure
			s.Standby, s.Troubles = n.standbyStatus(v), repliesOf(found...)
		}
		return kubectlapi.Reply(out, err, s)
	case kubectlapi.OpTimeline:
		rows, err := past.Timeline(ctx, key)
		return kubectlapi.Reply(out, err, rows...)
	case kubectlapi.OpResolve:
		resolved, err := past.Resolve(ctx, key, at)
		resolved.Volume = q.Volume
		return kubectlapi.Reply(out, err, resolved)
	case kubectlapi.OpVersions:
		versions, err := past.Versions(ctx, key, q.Path)
		return kubectlapi.Reply(out, err, versions...)
	case kubectlapi.OpDiff:
		return past.Diff(ctx, key, from, at, func(e diff.Entry) error { return out.Encode(e) })
	case kubectlapi.OpList:
		files, err := past.List(ctx, key, at, q.Path)
		return kubectlapi.Reply(out, err, files...)
	case kubectlapi.OpExport:
		return past.Export(ctx, key, at, q.Path, reply)
	case kubectlapi.OpRollback:
		rolled, err := past.Rollback(ctx, key, at)
		return kubectlapi.Reply(out, err, rolled)
	case kubectlapi.OpImport:
		streams, last, err := past.Import(ctx, key, upload)
		return kubectlapi.Reply(out, err, kubectlapi.Imported{Streams: streams, Time: last})
	case kubectlapi.OpUndo:
		if q.Overwrite != "" && q.Overwrite != "true" {
			return api.Invalidf("overwrite is %.80q: allowed is true", q.Overwrite)
		}
		done, err := past.Undo(ctx, key, undo.Request{Paths: []string{q.Path}, At: at, Revert: from, Overwrite: q.Overwrite != ""})
		return kubectlapi.Reply(out, err, done)
	case kubectlapi.OpForget:
		forgotten, err := n.forget(ctx, past, key, at)
		return kubectlapi.Reply(out, err, forgotten)
	}
	return fmt.Errorf("%w %q", api.ErrNoOperation, op)
}

func momentOrPresent(text string) (when.When, error) {
	if text == "" {
		return when.When{}, nil
	}
	return when.Parse(text, nil)
}
