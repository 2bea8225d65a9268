package volume

import (
	"bytes"
	"compress/zlib"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	notesVersion = 1
	notesName    = "nilfs-csi.notes"
	// maxNotes is as large as an extended attribute can be.
	maxNotes = 64 << 10

	// HoldTime is how long a checkpoint is kept after a person has used it.
	HoldTime = time.Hour
	// These bound the notes, which must fit into one block of the image's file system.
	maxHolds, maxListed, maxRollbacks = 32, 64, 8
)

// A device node cannot have attributes of the first kind, and only root may set the second.
var notesNamespaces = []string{"user.", "trusted."}

// Notes are what is known about a volume's checkpoints beside the volume itself.
// They live in an extended attribute of the image, so every process finds them
// by the image alone. They are advice: losing them costs no kept checkpoint at once.
type Notes struct {
	Version  int               `json:"version"`
	Findings landmark.Findings `json:"findings"`
	// Holds are the checkpoints that a person has read or gone back to, and
	// Listed those that one has been shown. In both the newest entry is last.
	Holds  []Hold `json:"holds,omitempty"`
	Listed []Hold `json:"listed,omitempty"`
	// Rollbacks are the states that a rollback has left. The checkpoints on either
	// side of one can be equal, though the volume has changed in between.
	Rollbacks []nilfs.CheckpointNo `json:"rollbacks,omitempty"`
}

// Hold keeps a checkpoint for a while.
type Hold struct {
	No    nilfs.CheckpointNo `json:"checkpoint"`
	Until time.Time          `json:"until"`
	// Read says that it has only been looked at.
	Read bool `json:"read,omitempty"`
}

// Active reports whether the hold is in force. One that is set too far ahead
// was made under a wrong clock.
func (h Hold) Active(now time.Time) bool { return now.Before(h.Until) && h.Until.Sub(now) < 2*HoldTime }

func withHolds(holds []Hold, nos []nilfs.CheckpointNo, most int) []Hold {
	now := time.Now()
	holds = slices.DeleteFunc(holds, func(h Hold) bool { return !h.Active(now) || slices.Contains(nos, h.No) })
	for _, no := range nos {
		holds = append(holds, Hold{No: no, Until: now.Add(HoldTime).Truncate(time.Second).UTC()})
	}
	return newest(holds, most)
}

func newest[T any](list []T, most int) []T { return list[max(len(list)-most, 0):] }

// errNewerNotes keeps a later version's notes from being overwritten.
var errNewerNotes = errors.New("they were written by a newer version")

// notes takes those that are absent or damaged for empty.
func (l *lockFile) notes() (Notes, error) {
	packed := make([]byte, maxNotes)
	for _, namespace := range notesNamespaces {
		if size, err := unix.Fgetxattr(int(l.file.Fd()), namespace+notesName, packed); err == nil {
			return decodeNotes(packed[:size])
		}
	}
	return Notes{}, nil
}

func decodeNotes(packed []byte) (n Notes, _ error) {
	text, err := zlib.NewReader(bytes.NewReader(packed))
	if err == nil {
		err = json.NewDecoder(io.LimitReader(text, 16*maxNotes)).Decode(&n)
	}
	switch {
	case n.Version > notesVersion:
		return Notes{}, errNewerNotes
	case err != nil:
		return Notes{}, nil //nolint:nilerr // the next change replaces them
	}
	return n, nil
}

func (n Notes) encode() ([]byte, error) {
	var packed bytes.Buffer
	text := zlib.NewWriter(&packed)
	n.Version = notesVersion
	err := errors.Join(json.NewEncoder(text).Encode(n), text.Close())
	return packed.Bytes(), err
}

// halve drops the older half of everything, and reports whether that was anything.
func (n *Notes) halve() bool {
	if len(n.Listed) > 0 {
		n.Listed = nil
		return true
	}
	count := len(n.Holds) + len(n.Findings.Notable)
	n.Holds, n.Findings.Notable = newest(n.Holds, (len(n.Holds)+1)/2), newest(n.Findings.Notable, (len(n.Findings.Notable)+1)/2)
	return len(n.Holds)+len(n.Findings.Notable) < count
}

func (l *lockFile) changeNotes(ctx context.Context, change func(*Notes)) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("the notes on %s: %w", l.path, err)
		}
	}()
	mine, err := l.reopen(os.O_RDWR)
	if err != nil {
		return err
	}
	defer mine.Close()
	if err := mine.wait(ctx, notesByte, exclusive); err != nil {
		return err
	}
	n, err := mine.notes()
	if err != nil {
		return err
	}
	for change(&n); ; {
		packed, err := n.encode()
		if err != nil {
			return err
		}
		err = mine.setNotes(packed)
		tooLarge := errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.E2BIG) || errors.Is(err, unix.ERANGE)
		if !tooLarge || !n.halve() {
			return err
		}
	}
}

func (l *lockFile) setNotes(packed []byte) (err error) {
	for _, namespace := range notesNamespaces {
		if err = unix.Fsetxattr(int(l.file.Fd()), namespace+notesName, packed, 0); !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.EOPNOTSUPP) {
			break
		}
	}
	return os.NewSyscallError("setxattr", err)
}

// Notes gives the image's notes, which are empty where they cannot be read.
func (i Image) Notes() Notes {
	l, err := openLockFile(string(i))
	if err != nil {
		return Notes{}
	}
	defer l.Close()
	n, _ := l.notes()
	return n
}

// Notes is Image.Notes.
func (v *Volume) Notes() (n Notes) {
	if l, err := v.locks(); err == nil {
		n, _ = l.notes()
	}
	return n
}

func (v *Volume) changeNotes(ctx context.Context, change func(*Notes)) error {
	l, err := v.locks()
	if err != nil {
		return err
	}
	return l.changeNotes(ctx, change)
}

// NoteFindings hands on what a landmark.Finder has found.
func (v *Volume) NoteFindings(ctx context.Context, f landmark.Findings) error {
	return v.changeNotes(ctx, func(n *Notes) { n.Findings = f })
}

func hold(nos []nilfs.CheckpointNo) func(*Notes) {
	return func(n *Notes) { n.Holds = withHolds(n.Holds, nos, maxHolds) }
}

// Hold keeps checkpoints for HoldTime. They then give way only to writes, and to
// a loan that is called in. It is for what a person has asked for, not for scans.
func (v *Volume) Hold(ctx context.Context, nos ...nilfs.CheckpointNo) error {
	return v.changeNotes(ctx, hold(nos))
}

// Hold is Volume.Hold.
func (p *Past) Hold(ctx context.Context, nos ...nilfs.CheckpointNo) error {
	return p.reader.locks.changeNotes(ctx, hold(nos))
}

// holdRead is Hold for a checkpoint that is only looked at. Such holds take at most half of the places,
// so that paging through the past does not push out the state that an undo can be taken back to.
func (p *Past) holdRead(ctx context.Context, no nilfs.CheckpointNo) error {
	return p.reader.locks.changeNotes(ctx, func(n *Notes) {
		now := time.Now()
		used := slices.ContainsFunc(n.Holds, func(h Hold) bool { return h.No == no && !h.Read && h.Active(now) })
		n.Holds = withHolds(n.Holds, []nilfs.CheckpointNo{no}, maxHolds+1)
		n.Holds[len(n.Holds)-1].Read = !used
		var read []int
		for i, h := range n.Holds {
			if h.Read {
				read = append(read, i)
			}
		}
		if len(read) > maxHolds/2 {
			n.Holds = slices.Delete(n.Holds, read[0], read[0]+1)
		}
		n.Holds = newest(n.Holds, maxHolds)
	})
}

// MaxListed is how many of the newest rows of a listing KeepListed keeps.
const MaxListed = 20

// KeepListed spares the last checkpoints of a listing from thinning for HoldTime,
// so that a person can still use one of their numbers.
func (p *Past) KeepListed(ctx context.Context, nos []nilfs.CheckpointNo) error {
	return p.reader.locks.changeNotes(ctx, func(n *Notes) { n.Listed = withHolds(n.Listed, newest(nos, MaxListed), maxListed) })
}
