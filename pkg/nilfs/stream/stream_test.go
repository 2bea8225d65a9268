package stream

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/fsmodel"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/memdev"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/check"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

var must = testenv.Must

func blank(t testing.TB) *memdev.Device {
	dev := memdev.New(64 << 20)
	must(t, nilfs.Format(dev, nilfs.FormatOptions{}))
	return dev
}

func open(t testing.TB, dev nilfs.Device, o nilfs.Options) *nilfs.Volume {
	o.Manual = true
	v, err := nilfs.Open(dev, o)
	must(t, err)
	return v
}

func send(t testing.TB, v *nilfs.Volume, from nilfs.CheckpointNo) ([]byte, nilfs.CheckpointNo) {
	no, err := v.Sync()
	must(t, err)
	var b bytes.Buffer
	must(t, Send(context.Background(), &b, Source{Volume: v, At: no, From: from}))
	return b.Bytes(), no
}

func receive(dev nilfs.Device, stream []byte, o Options) error {
	r, err := NewReader(bytes.NewReader(stream))
	if err == nil {
		_, err = r.Apply(context.Background(), dev, o)
	}
	return err
}

func expect(t testing.TB, dev nilfs.Device, want fsmodel.State) {
	t.Helper()
	report, err := check.Run(context.Background(), dev)
	if must(t, err); len(report.Problems)+len(report.Notes) > 0 {
		t.Fatalf("fsck: %v %v", report.Problems, report.Notes)
	}
	if want != nil {
		must(t, want.Check(open(t, dev, nilfs.Options{ReadOnly: true}).Present()))
	}
}

// chain gives a full stream and two increments, with the state after each.
func chain(t testing.TB, seed uint64, steps int) (streams [][]byte, states []fsmodel.State) {
	model, r := fsmodel.New(), rand.New(rand.NewPCG(seed, 0))
	v := open(t, blank(t), nilfs.Options{Now: model.Now})
	var last nilfs.CheckpointNo
	for range 3 {
		for range steps {
			must(t, model.Step(v.Present(), r))
		}
		var stream []byte
		stream, last = send(t, v, last)
		streams, states = append(streams, stream), append(states, model.State())
	}
	return streams, states
}

func TestBadStreamLeavesTheLastGoodState(t *testing.T) {
	streams, states := chain(t, 1, 40)
	dev := blank(t)
	must(t, receive(dev, streams[0], Options{}))
	good, r := streams[1], rand.New(rand.NewPCG(1, 1))
	for _, at := range append(r.Perm(len(good))[:20], 0, 16, 20, 40, len(good)-1, len(good)-headerSize) {
		flipped := slices.Clone(good)
		flipped[at] ^= 0x10
		for _, bad := range [][]byte{good[:at], flipped} {
			if err := receive(dev, bad, Options{}); !errors.Is(err, ErrDamaged) {
				t.Fatalf("damage at byte %d gave %v", at, err)
			}
		}
		expect(t, dev, states[0])
	}
	must(t, receive(dev, good, Options{}))
	expect(t, dev, states[1])
}

func TestAFileThatWasWrittenBeforeItHadANameIsSentWhole(t *testing.T) {
	v, dev := open(t, blank(t), nilfs.Options{}), blank(t)
	tree := v.Present()
	a, err := tree.CreateUnnamed(nilfs.RootIno, nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(t, err)
	tree.Hold(a.Ino)
	_, err = tree.WriteAt(a.Ino, bytes.Repeat([]byte("early"), 10_000), 0)
	must(t, err)
	full, base := send(t, v, 0)
	_, err = tree.LinkHeld(nilfs.RootIno, "late", a.Ino)
	must(t, err)
	increment, _ := send(t, v, base)
	must(t, errors.Join(receive(dev, full, Options{}), receive(dev, increment, Options{})))
	want, err := fsmodel.Read(tree)
	must(t, err)
	expect(t, dev, want)
}

func TestWrongBase(t *testing.T) {
	streams, states := chain(t, 1, 20)
	twins, _ := chain(t, 1, 20) // the same files on another volume
	dev := blank(t)
	if err := receive(dev, streams[1], Options{}); !errors.Is(err, ErrWrongBase) {
		t.Errorf("an increment on nothing gave %v", err)
	}
	must(t, receive(dev, streams[0], Options{}))
	for _, wrong := range [][]byte{streams[0], streams[2], twins[1]} {
		if err := receive(dev, wrong, Options{Rollback: true}); !errors.Is(err, ErrWrongBase) {
			t.Errorf("got %v", err)
		}
	}
	expect(t, dev, states[0])
}

func TestChangedDestinationNeedsRollback(t *testing.T) {
	streams, states := chain(t, 2, 30)
	dev := blank(t)
	must(t, receive(dev, streams[0], Options{}))
	v := open(t, dev, nilfs.Options{})
	_, err := v.Present().Create(nilfs.RootIno, "mine", nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(t, err)
	mine, err := v.Sync()
	must(t, errors.Join(err, v.SetSnapshot(mine, true)))
	changed, err := fsmodel.Read(v.Present())
	must(t, errors.Join(err, v.Close()))

	if err := receive(dev, streams[1], Options{}); !errors.Is(err, ErrChanged) {
		t.Errorf("got %v", err)
	}
	if err := receive(dev, streams[1][:len(streams[1])-1], Options{Rollback: true}); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
	expect(t, dev, changed)
	must(t, errors.Join(receive(dev, streams[1], Options{Rollback: true}), receive(dev, streams[2], Options{})))
	expect(t, dev, states[2])
}

func TestRepeatsZerosAndTextAreSmall(t *testing.T) {
	noise := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	v := open(t, blank(t), nilfs.Options{})
	for name, content := range map[string][]byte{
		"noise": noise, "twin": noise, "zeros": make([]byte, 4<<20), "same": bytes.Repeat(noise[:blockSize], 1000),
		"text": bytes.Repeat([]byte("a line of text\n"), 100_000),
	} {
		a, err := v.Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular})
		must(t, err)
		_, err = v.Present().WriteAt(a.Ino, content, 0)
		must(t, err)
	}
	stream, _ := send(t, v, 0)
	if len(stream) > len(noise)*101/100 {
		t.Errorf("the stream has %d bytes for %d of noise", len(stream), len(noise))
	}
	want, err := fsmodel.Read(v.Present())
	dev := blank(t)
	must(t, errors.Join(err, receive(dev, stream, Options{})))
	expect(t, dev, want)
}

type record struct {
	recordType
	payload []byte
}

// forge frames records with good checksums, between a header and an end.
func forge(t testing.TB, records ...record) []byte {
	var b bytes.Buffer
	w, err := newRecordWriter(&b, true)
	must(t, err)
	for _, r := range slices.Concat([]record{{typeBegin, encode(nil, Header{Size: 1, BlockSize: 4096})}}, records, []record{{typeEnd, nil}}) {
		must(t, w.write(r.recordType, r.payload))
	}
	must(t, w.out.Flush())
	return b.Bytes()
}

func TestSenselessRecordsAreRefused(t *testing.T) {
	inode := func(ino nilfs.Ino, mode nilfs.Mode) record {
		return record{typeInode, encode(nil, inodeFields{Ino: ino, Mode: mode})}
	}
	attach := func(dir nilfs.Ino, name string, ino nilfs.Ino) record {
		return record{typeAttach, append(encode(nil, nameFields{dir, ino}), name...)}
	}
	const root, dir, file = nilfs.RootIno, ondisk.ModeDir, ondisk.ModeRegular
	for name, c := range map[string]struct {
		want    error
		records []record
	}{
		"an unknown record to skip":   {nil, []record{{skippable | 77, []byte("new")}}},
		"an unknown record to refuse": {ErrNewer, []record{{77, nil}}},
		"a file with no name":         {ErrDamaged, []record{inode(20, file)}},
		"a name with no file":         {ErrDamaged, []record{attach(root, "a", 20)}},
		"a name with a slash":         {ErrDamaged, []record{inode(20, file), attach(root, "../a", 20)}},
		"a cycle":                     {ErrDamaged, []record{inode(20, dir), inode(21, dir), attach(20, "a", 21), attach(21, "b", 20)}},
		"a directory with two names":  {ErrDamaged, []record{inode(20, dir), attach(root, "a", 20), attach(root, "b", 20)}},
		"the root inside itself":      {ErrDamaged, []record{attach(root, "a", root)}},
		"a metadata file":             {ErrDamaged, []record{inode(ondisk.DATIno, file)}},
		"deleting the root":           {ErrDamaged, []record{{typeDelete, encode(nil, root)}}},
		"a copy from nowhere":         {ErrDamaged, []record{inode(20, file), {typeCopy, encode(nil, copyFields{Ino: 20, Count: 1})}}},
		"a huge record":               {ErrDamaged, []record{{typeData, make([]byte, 2*maxPayload)}}},
	} {
		dev := blank(t)
		if err := receive(dev, forge(t, c.records...), Options{}); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
		expect(t, dev, fsmodel.New().State())
	}
}

// FuzzReceive tries its input both as a stream and as bare records to which it
// gives good checksums, or hardly any change would get past those.
func FuzzReceive(f *testing.F) {
	streams, _ := chain(f, 3, 6)
	f.Add(streams[0])
	var bare []byte
	r := recordReader{in: bytes.NewReader(streams[0])}
	must(f, r.start())
	for t, payload, err := r.next(); err == nil; t, payload, err = r.next() {
		if t != typeBegin && t != typeEnd && len(payload) < 256 {
			bare = append(append(bare, byte(t), byte(len(payload))), payload...)
		}
	}
	f.Add(bare)
	empty := blank(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		var records []record
		for in := bytes.NewBuffer(input); in.Len() >= 2; {
			head := in.Next(2)
			records = append(records, record{recordType(head[0]), in.Next(int(head[1]))})
		}
		for _, stream := range [][]byte{input, forge(t, records...)} {
			dev := empty.Clone()
			if receive(dev, stream, Options{}) == nil {
				expect(t, dev, nil)
			} else {
				expect(t, dev, fsmodel.New().State())
			}
		}
	})
}

// slowPipe takes nothing while a step is under way, and fails if that step
// waits for it in turn.
type slowPipe struct{ guarded *atomic.Bool }

func (p slowPipe) Write(b []byte) (int, error) {
	for deadline := time.Now().Add(time.Minute); p.guarded.Load(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			return 0, io.ErrNoProgress
		}
	}
	return len(b), nil
}

func TestCleanerIsBlockedForShortStepsOnly(t *testing.T) {
	dev := blank(t)
	v := open(t, dev, nilfs.Options{})
	a, err := v.Present().Create(nilfs.RootIno, "f", nilfs.NewFile{Mode: ondisk.ModeRegular})
	must(t, err)
	_, err = io.CopyN(io.NewOffsetWriter(writerAt{v.Present(), a.Ino}, 0), rand.NewChaCha8([32]byte{}), 30<<20)
	must(t, err)
	no, err := v.Sync()
	must(t, err)
	var guarded atomic.Bool
	read, most := 0, 0
	dev.Hook(func(_ memdev.Op, _ int64, p []byte) error {
		if read += len(p); !guarded.Load() {
			return errors.New("a read outside the guard")
		}
		return nil
	})
	must(t, Send(t.Context(), slowPipe{&guarded}, Source{Volume: v, At: no, Guard: func(step func() error) error {
		if read = 0; guarded.Swap(true) {
			return errors.New("two steps at once")
		}
		defer func() { most = max(most, read); guarded.Store(false) }()
		return step()
	}}))
	if most == 0 || most > 2*batchBytes {
		t.Errorf("the longest step read %d bytes", most)
	}
}

type writerAt struct {
	tree *nilfs.Tree
	ino  nilfs.Ino
}

func (w writerAt) WriteAt(p []byte, off int64) (int, error) { return w.tree.WriteAt(w.ino, p, off) }
