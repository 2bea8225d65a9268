package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"math/rand/v2"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/nilfs-csi/nilfs-csi/internal/replication"
)

// parallelParts are on their way at once, in either direction.
const parallelParts = 3

// errOtherBytes means that a stream does not start as it did when its first parts were stored, as after an upgrade.
var errOtherBytes = errors.New("the stream has changed")

// upload cuts a stream into parts, and now and then notes in the head how far it has come.
type upload struct {
	*Writer
	ctx   context.Context //nolint:containedctx // Write has no place for one
	point point
	// source is the latest view of the volume, which an upload in the midst of this one replaces.
	source *replication.Source
	// stored is what an earlier attempt has noted. That much of the stream is only compared.
	stored unfinished

	run    run
	part   []byte
	digest hash.Hash
	puts   *errgroup.Group
	failed context.Context //nolint:containedctx // ends when one of puts fails
}

// Receive implements replication.Destination.
func (w *Writer) Receive(ctx context.Context, s replication.Source, t replication.Transfer, send func(io.Writer) error) error {
	if err := w.begin(ctx, s); err != nil {
		return err
	}
	p := point{Checkpoint: t.At.No, Time: t.At.Time.UTC(), Level: w.archive.head.levelOf(t.At), Base: t.From}
	var stored unfinished
	if pending := w.archive.head.Pending; pending != nil && pending.Checkpoint == p.Checkpoint && pending.Base == p.Base {
		stored = *pending
	}
	done, err := w.upload(ctx, &s, p, stored, send)
	if errors.Is(err, errOtherBytes) {
		done, err = w.upload(ctx, &s, p, unfinished{}, send)
	}
	if err != nil {
		return err
	}
	h := w.archive.head
	if h.Points = slices.Clone(h.Points); h.Pending != nil && h.Pending.Checkpoint == p.Checkpoint {
		h.Pending = nil
	}
	if at, again := h.index(p.Checkpoint); again {
		h.Points[at].Base, h.Points[at].Runs, h.Points[at].Bytes = done.Base, done.Runs, done.Bytes
	} else {
		h.Points = slices.Insert(h.Points, at, done)
	}
	if w.paused == nil {
		return w.commit(ctx, w.tidied(h, s))
	}
	// Thinning could drop what the paused upload builds on.
	*w.paused.source, h.Points = s, h.annotated(s)
	return w.commit(ctx, h)
}

func (w *Writer) upload(ctx context.Context, s *replication.Source, p point, stored unfinished, send func(io.Writer) error) (point, error) {
	u := &upload{Writer: w, ctx: ctx, source: s, point: p, stored: stored, digest: sha256.New(), run: run{ID: runID(w.archive.head.Epoch, rand.Uint64())}}
	if w.paused == nil {
		w.paused = u
		defer func() { w.paused = nil }()
	}
	u.startPuts()
	err := send(u)
	if err == nil && u.point.Bytes < stored.Bytes {
		err = errOtherBytes
	}
	if err == nil && len(u.part) > 0 {
		u.putPart()
	}
	if putErr := u.puts.Wait(); putErr != nil {
		err = putErr
	}
	return u.sofar(), err
}

func (u *upload) startPuts() {
	u.puts, u.failed = errgroup.WithContext(u.ctx)
	u.puts.SetLimit(parallelParts)
}

func (u *upload) sofar() point {
	p := u.point
	p.Runs = append(slices.Clone(u.stored.Runs), u.run)
	return p
}

func (u *upload) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if err := context.Cause(u.failed); err != nil {
			return 0, err
		}
		known := u.stored.Bytes - u.point.Bytes
		n := min(len(rest), u.partBytes-len(u.part))
		if known > 0 {
			n = int(min(int64(n), known))
		} else {
			u.part = append(u.part, rest[:n]...)
		}
		u.digest.Write(rest[:n])
		u.point.Bytes, rest = u.point.Bytes+int64(n), rest[n:]
		if int64(n) == known && !bytes.Equal(u.digest.Sum(nil), u.stored.Digest) {
			return 0, errOtherBytes
		}
		if len(u.part) < u.partBytes {
			continue
		}
		if u.putPart(); u.run.Parts%u.noteEvery == 0 && u.paused == u { // the head has room for one
			if err := u.note(); err != nil {
				return 0, err
			}
		}
	}
	return len(p), nil
}

func (u *upload) putPart() {
	name, ctx := partName(u.run.ID, u.run.Parts), u.failed
	sealed := u.archive.sealer.seal(nil, name, u.part)
	u.run.Parts, u.part = u.run.Parts+1, u.part[:0]
	u.garbage[u.run.ID] = u.run.Parts
	u.puts.Go(func() error { return u.store.Put(ctx, name, sealed) })
}

func (u *upload) note() error {
	if err := u.puts.Wait(); err != nil {
		return err
	}
	u.startPuts()
	h := u.archive.head
	h.Pending = &unfinished{u.sofar(), u.digest.Sum(nil)}
	return u.commit(u.ctx, h)
}
