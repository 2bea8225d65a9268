package archive

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// How much work an archive may lack, and how far back it goes.
const (
	DefaultInterval = 10 * time.Second
	DefaultHistory  = 30 * 24 * time.Hour
)

// Writer is an archive as the destination of a volume. At its first call it makes
// the archive or takes it over, after which any earlier writer is refused.
type Writer struct {
	// History and Claim may change between calls. The zero Claim leaves the archive's as it is.
	History time.Duration
	Claim   Claim

	store Store
	key   Key
	// These are fields for the sake of tests.
	now                  func() time.Time
	partBytes, noteEvery int

	name    string
	archive *Archive // nil until it is taken over
	// unsure says that a write of the head may or may not have arrived.
	unsure bool
	// garbage has, for runs that the head may not name in full, how many parts may exist.
	garbage map[string]int
	// paused is the upload in the midst of which another may be received.
	paused *upload
}

var _ replication.Destination = (*Writer)(nil)

// NewWriter makes no request.
func NewWriter(store Store, key Key, history time.Duration) *Writer {
	return &Writer{
		store: store, key: key, History: history, now: time.Now, partBytes: defaultPartBytes, noteEvery: 32,
		name: rand.Text(), garbage: map[string]int{},
	}
}

// begin sees to it that the head in memory is the stored one, as far as this writer has changed that.
func (w *Writer) begin(ctx context.Context, s replication.Source) (err error) {
	switch {
	case w.archive == nil:
		err = w.takeOver(ctx, s)
	case w.unsure:
		err = w.reload(ctx)
	}
	if errors.Is(err, ErrWrongKey) || errors.Is(err, ErrNewer) || errors.Is(err, ErrDamaged) || errors.Is(err, ErrNotFound) {
		return fmt.Errorf("%w: %w", errRefused, err)
	} else if err != nil {
		return err
	}
	return w.archive.head.follows(s)
}

// follows makes sure that a checkpoint's number means the same here and in the source.
func (h head) follows(s replication.Source) error {
	if h.Volume != s.Volume {
		return fmt.Errorf("%w: the archive is of another volume; each needs a URL of its own, and so does a restored one", errRefused)
	}
	for _, p := range h.Points {
		if i, found := s.Index(p.Checkpoint); i == len(s.Checkpoints) || found && !s.Checkpoints[i].Time.Equal(p.Time) {
			return fmt.Errorf("%w: the archive has a cp:%d that the volume never had, as after going back to an older copy of its image; "+
				"restore from it, or push to another URL", errRefused, p.Checkpoint)
		}
	}
	return nil
}

func (w *Writer) takeOver(ctx context.Context, s replication.Source) error {
	a, err := Open(ctx, w.store, w.key)
	if errors.Is(err, ErrNotFound) {
		var id archiveID
		_, _ = rand.Read(id[:]) // it never fails
		a = &Archive{store: w.store, head: head{Volume: s.Volume}}
		a.sealer, err = w.key.sealer(id)
	}
	if err != nil {
		return err
	}
	if err := a.head.follows(s); err != nil {
		return err
	}
	if err := checkConditions(ctx, w.store, "probe-"+rand.Text()); err != nil {
		return err
	}
	h := a.head
	h.Epoch, h.Writer, h.Expires = h.Epoch+1, w.name, time.Time{}
	h.Claim = w.claim(h)
	if err := a.replace(ctx, h); err != nil {
		return err
	}
	if err := a.sweep(ctx); err != nil {
		return err
	}
	w.archive = a
	return nil
}

// replace finds out whether a write that has failed has arrived even so.
func (a *Archive) replace(ctx context.Context, h head) error {
	data, err := h.encode(a.sealer)
	if err != nil {
		return err
	}
	version, err := a.store.Replace(ctx, headName, data, a.version)
	if err != nil {
		var stored []byte
		if stored, version, _ = a.store.Get(ctx, headName); !bytes.Equal(stored, data) {
			return err
		}
	}
	a.head, a.version = h, version
	return nil
}

// sweep deletes what earlier writers have left. They can no longer make the head name it.
func (a *Archive) sweep(ctx context.Context) error {
	names, err := a.store.List(ctx, partsDir)
	runs := a.head.runs()
	for i := 0; err == nil && i < len(names); i++ {
		if e, run, index, ok := parsePart(names[i]); ok && e < a.head.Epoch && index >= runs[run] {
			err = a.store.Delete(ctx, names[i])
		}
	}
	return err
}

func (w *Writer) reload(ctx context.Context) error {
	a, err := Open(ctx, w.store, w.key)
	if err != nil {
		return err
	}
	if a.head.Writer != w.name {
		return fmt.Errorf("%w: another writer has taken the archive over, with epoch %d after this one's %d", errRefused, a.head.Epoch, w.archive.head.Epoch)
	}
	w.archive, w.unsure = a, false
	return nil
}

// commit replaces the head, and then deletes what that does not name. Only a write
// that has succeeded rules out that an earlier one, which named more, is still on its way.
func (w *Writer) commit(ctx context.Context, h head) error {
	runs := h.runs()
	for id, parts := range w.archive.head.runs() {
		if parts > runs[id] {
			w.garbage[id] = max(w.garbage[id], parts)
		}
	}
	if err := w.archive.replace(ctx, h); err != nil {
		if w.unsure = true; errors.Is(err, errConflict) {
			return errors.Join(w.reload(ctx), err)
		}
		return err
	}
	for id := range w.garbage {
		if w.paused != nil && id == w.paused.run.ID {
			continue
		}
		for ; w.garbage[id] > runs[id]; w.garbage[id]-- {
			if err := w.store.Delete(ctx, partName(id, w.garbage[id]-1)); err != nil {
				return err
			}
		}
		delete(w.garbage, id)
	}
	return nil
}

// Next implements replication.Destination.
func (w *Writer) Next(ctx context.Context, s replication.Source) (*replication.Transfer, error) {
	if err := w.begin(ctx, s); err != nil {
		return nil, err
	}
	h := w.archive.head
	h.Points, h.Forgotten = h.annotated(s), h.floor(s.Forgotten)
	return h.next(s, w.now(), w.History)
}

// Tidy implements replication.Destination. It makes no request unless something has changed.
func (w *Writer) Tidy(ctx context.Context, s replication.Source) error {
	if err := w.begin(ctx, s); err != nil {
		return err
	}
	h := w.tidied(w.archive.head, s)
	if len(w.garbage) == 0 && reflect.DeepEqual(h, w.archive.head) {
		return nil
	}
	return w.commit(ctx, h)
}

func (w *Writer) tidied(h head, s replication.Source) head {
	if h.resumed(s) == nil {
		h.Pending = nil
	}
	h.Points, h.Forgotten, h.Claim, h.Expires = h.annotated(s), h.floor(s.Forgotten), w.claim(h), time.Time{}
	h.Points = h.thinned(w.now(), w.History)
	return h
}

func (w *Writer) claim(h head) Claim {
	if w.Claim.Name == "" {
		return h.Claim
	}
	return w.Claim
}

// Bases implements replication.Destination.
func (w *Writer) Bases() []nilfs.CheckpointNo {
	if w.archive == nil {
		return nil
	}
	return w.archive.head.bases()
}
