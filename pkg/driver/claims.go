package driver

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/relay"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/node/history"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// serveClaims adds the node's part of the claim API. Its calls end with running,
// so that a long download does not hold up a restart.
func (d *driver) serveClaims(running context.Context, api *grpc.Server) {
	relay.Register(api, func(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(running, cancel)()
		switch err := d.perform(ctx, op, q, upload, reply); {
		case err == nil:
			return nil
		case errors.Is(err, history.ErrInUse):
			return status.Error(codes.Aborted, err.Error())
		case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
			return status.Error(codes.NotFound, err.Error())
		default:
			return toStatus(err)
		}
	})
}

func (d *driver) perform(ctx context.Context, op kubectlapi.Operation, q kubectlapi.Query, upload io.Reader, reply io.Writer) error {
	if op == opMeasure || op == opLend {
		return d.lend(ctx, op, q, reply)
	}
	key, err := d.key(ids.Volume, "volume", q.Volume)
	if err != nil {
		return err
	}
	past, out := history.New(d.pool, d.snapshots), json.NewEncoder(reply)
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
		s.Node = d.config.NodeID
		return encode(out, err, s)
	case kubectlapi.OpTimeline:
		rows, err := past.Timeline(ctx, key)
		return encode(out, err, rows...)
	case kubectlapi.OpResolve:
		point, err := past.Resolve(ctx, key, at)
		return encode(out, err, kubectlapi.Resolved{Point: point, Volume: q.Volume})
	case kubectlapi.OpVersions:
		versions, err := past.Versions(ctx, key, q.Path)
		return encode(out, err, versions...)
	case kubectlapi.OpDiff:
		return past.Diff(ctx, key, from, at, func(e diff.Entry) error { return out.Encode(e) })
	case kubectlapi.OpExport:
		return past.Export(ctx, key, at, q.Path, reply)
	case kubectlapi.OpRollback:
		rolled, err := past.Rollback(ctx, key, at)
		return encode(out, err, rolled)
	case kubectlapi.OpImport:
		streams, last, err := past.Import(ctx, key, upload)
		return encode(out, err, kubectlapi.Imported{Streams: streams, Time: last})
	case kubectlapi.OpForget:
		forgotten, err := past.Forget(ctx, key, at)
		return encode(out, err, forgotten)
	}
	return status.Errorf(codes.Unimplemented, "it has no operation %q", op)
}

func momentOrPresent(text string) (when.When, error) {
	if text == "" {
		return when.When{}, nil
	}
	return when.Parse(text, nil)
}

// encode writes each result on a line, unless getting them has failed.
func encode[T any](out *json.Encoder, err error, results ...T) error {
	for i := 0; err == nil && i < len(results); i++ {
		err = out.Encode(results[i])
	}
	return err
}
