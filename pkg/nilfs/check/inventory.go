package check

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/internal/chain"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxNumber is above every real virtual block, inode and checkpoint.
const maxNumber = 1 << 48

// identity says what a block is. A node's offset is not recorded, and is 0.
type identity struct {
	ino    nilfs.Ino
	offset nilfs.BlockOff
	node   bool
}

// vblock is what is known of one virtual block. With no inode it is unknown.
type vblock struct {
	identity
	at           nilfs.BlockNo
	created, end nilfs.CheckpointNo // by its summary, and by the old DAT
	first, last  nilfs.CheckpointNo // of the kept checkpoints that use it
	confirmed    bool               // the old DAT puts it there
	referenced   bool               // some pointer has led to it
	guessed      bool               // put in a map with no pointer or lifetime to say so
	fresh        bool               // made by this repair
	invalid      bool               // found wrong
	accepted     bool               // a mended tree uses it, and has reported any doubt
	inNewDAT     bool               // has its entry in the new DAT
}

type validity uint8

const (
	unverified validity = iota
	sound
	soundOnceMended // the checksum matches once the mended blocks are put in
	damaged
)

type foundLog struct {
	chain.Log
	validity    validity
	hasBadBlock bool // a block of it is visibly wrong, which explains its checksum
	mended      map[int64][]byte
}

// inventory knows the virtual blocks twice over, from the summaries and from
// the DAT, so that either may be lost.
type inventory struct {
	*disk
	head      *chain.Head
	old       *checker // reads the old DAT and sufile on trust
	oldSUFile file
	reader    *chain.Reader
	logs      map[nilfs.SegmentNo][]foundLog // up to the head
	later     []chain.Log                    // after the head
	lastSeq   nilfs.Seq

	pages     map[nilfs.VBlockNo]*[pageBlocks]vblock
	byIno     map[nilfs.Ino][]nilfs.VBlockNo
	content   map[nilfs.VBlockNo][]byte // of mended and fresh blocks
	byContent map[contentKey]nilfs.VBlockNo
	cursor    nilfs.VBlockNo
}

const pageBlocks = 64

// contentKey lets snapshots that had the same damage share the same repair.
type contentKey struct {
	identity
	content string
}

func takeInventory(d *disk, head *chain.Head) *inventory {
	n := &inventory{
		disk: d, head: head, old: newChecker(d, head), reader: chain.NewReader(d.dev, d.g), lastSeq: head.Log.Seq,
		logs: map[nilfs.SegmentNo][]foundLog{}, pages: map[nilfs.VBlockNo]*[pageBlocks]vblock{},
		byIno: map[nilfs.Ino][]nilfs.VBlockNo{}, content: map[nilfs.VBlockNo][]byte{}, byContent: map[contentKey]nilfs.VBlockNo{},
	}
	n.old.loadDAT()
	n.oldSUFile = n.old.loadSUFile()
	var all []chain.Log
	for no := nilfs.SegmentNo(0); uint64(no) < d.g.Segments && !d.stopped(); no++ {
		logs, err := n.reader.Scan(no)
		d.fail(err)
		for _, log := range logs {
			if n.lastSeq = max(n.lastSeq, log.Seq); compareLogs(log, head.Log) > 0 {
				n.later = append(n.later, log)
			} else {
				n.logs[no], all = append(n.logs[no], foundLog{Log: log}), append(all, log)
			}
		}
	}
	slices.SortFunc(all, compareLogs)
	for _, log := range all {
		for _, info := range n.infos(log) {
			n.register(info)
		}
	}
	return n
}

func compareLogs(a, b chain.Log) int {
	return cmp.Or(cmp.Compare(a.Seq, b.Seq), cmp.Compare(a.Start, b.Start))
}

func (n *inventory) infos(log chain.Log) []ondisk.BlockInfo {
	infos, err := n.reader.Blocks(nil, log)
	if n.stopped() || err != nil {
		n.damaged(err)
		return nil
	}
	return infos
}

// register notes a mention of a block. The last one counts, unless the DAT
// agrees with an earlier one.
func (n *inventory) register(info ondisk.BlockInfo) {
	if info.Ino == ondisk.DATIno || info.VBlock == 0 || info.VBlock >= maxNumber {
		return
	}
	b := n.slot(info.VBlock)
	if b.confirmed {
		return
	}
	*b = vblock{identity: identity{info.Ino, info.Offset, info.Node}, at: info.Block, created: info.Checkpoint, end: ondisk.Forever}
	if e := n.oldEntry(info.VBlock); e.Block == b.at {
		b.end, b.confirmed = e.End, true
	} else if n.old.usage(n.oldSUFile, n.g.SegmentOf(b.at)).Flags == 0 && n.oldSUFile != nil {
		b.end = b.created // only a pointer may bring back what a cleaner has left behind
	}
	n.byIno[b.ino] = append(n.byIno[b.ino], info.VBlock)
}

func (n *inventory) oldEntry(v nilfs.VBlockNo) ondisk.DATEntry {
	if b := n.at(n.old.dat.file, n.old.dat.layout.Entry(uint64(v))); b != nil {
		return ondisk.DecodeDATEntry(b)
	}
	return ondisk.DATEntry{}
}

func (n *inventory) slot(v nilfs.VBlockNo) *vblock {
	page := n.pages[v/pageBlocks]
	if page == nil {
		page = new([pageBlocks]vblock)
		n.pages[v/pageBlocks] = page
	}
	return &page[v%pageBlocks]
}

// peek is slot for a number that may be nonsense.
func (n *inventory) peek(v nilfs.VBlockNo) vblock {
	if page := n.pages[v/pageBlocks]; page != nil {
		return page[v%pageBlocks]
	}
	return vblock{}
}

func (n *inventory) all() iter.Seq2[nilfs.VBlockNo, *vblock] {
	return func(yield func(nilfs.VBlockNo, *vblock) bool) {
		for _, index := range slices.Sorted(maps.Keys(n.pages)) {
			page := n.pages[index]
			for i := range page {
				if !yield(index*pageBlocks+nilfs.VBlockNo(i), &page[i]) {
					return
				}
			}
		}
	}
}

// resolve follows a pointer of checkpoint no. It gives nil unless that leads
// to the block which the pointer's place in its tree calls for.
func (n *inventory) resolve(p ondisk.Ptr, want identity, no nilfs.CheckpointNo) *vblock {
	v := nilfs.VBlockNo(p)
	known := n.peek(v)
	if v == 0 || v >= maxNumber || known.fresh {
		return nil
	}
	matches := known.identity == want && known.created <= no
	if !known.confirmed && !known.referenced {
		// Where the summary is lost, the DAT's word has to do.
		e := n.oldEntry(v)
		if n.g.Contains(e.Block) && n.logAt(e.Block) == nil && e.Start <= no && e.Start > 0 && (!matches || known.created != e.Start) {
			*n.slot(v), matches = vblock{identity: want, at: e.Block, created: e.Start, end: e.End, confirmed: true}, true
		}
	}
	if !matches {
		return nil
	}
	b := n.slot(v)
	b.referenced = true
	n.visited.add(n.g.SegmentOf(b.at))
	return b
}

// alive gives the blocks of a file in checkpoint no by their lifetimes alone,
// with no help from its block map. The data is in order.
func (n *inventory) alive(ino nilfs.Ino, no nilfs.CheckpointNo) (data []ondisk.Entry, nodes []ondisk.Ptr) {
	newest, seen := map[nilfs.BlockOff]nilfs.VBlockNo{}, bitset[nilfs.VBlockNo]{}
	for _, v := range n.byIno[ino] {
		switch b := n.peek(v); {
		case b.ino != ino || b.created > no || b.end <= no || b.offset >= maxNumber || !seen.add(v):
		case b.node:
			nodes = append(nodes, ondisk.Ptr(v))
		case b.created >= n.peek(newest[b.offset]).created:
			newest[b.offset] = v
		}
	}
	for _, off := range slices.Sorted(maps.Keys(newest)) {
		if p := ondisk.Ptr(newest[off]); n.resolve(p, identity{ino: ino, offset: off}, no) != nil {
			data = append(data, ondisk.Entry{Key: off, Ptr: p})
		}
	}
	return data, nodes
}

// exactAt reports whether the lifetimes say exactly which blocks a checkpoint has. Those that
// a rollback or a repair brought back also span the checkpoints that did without them.
func (n *inventory) exactAt(no nilfs.CheckpointNo) bool { return no == n.head.Checkpoint }

// complete adds blocks from alive to those that a map leads to, and reports
// whether that took a guess: without the DAT, a block may be an older version.
func (n *inventory) complete(mapped, alive []ondisk.Entry) (all []ondisk.Entry, guessed bool) {
	all = merge(mapped, alive)
	for _, e := range all {
		if len(mapped) > 0 && mapped[0] == e {
			mapped = mapped[1:]
		} else if b := n.slot(nilfs.VBlockNo(e.Ptr)); !b.confirmed {
			b.guessed, guessed = true, true
		}
	}
	return all, guessed
}

// read gives the content of a known block, which is zeros once the check has stopped.
func (n *inventory) read(p ondisk.Ptr) []byte {
	b := n.content[nilfs.VBlockNo(p)]
	if b == nil {
		b = n.block(n.peek(nilfs.VBlockNo(p)).at)
	}
	if b == nil {
		b = make([]byte, n.g.BlockSize)
	}
	return b
}

func (n *inventory) logAt(at nilfs.BlockNo) *foundLog {
	logs := n.logs[n.g.SegmentOf(at)]
	i, _ := slices.BinarySearchFunc(logs, at, func(l foundLog, at nilfs.BlockNo) int { return cmp.Compare(l.End()-1, at) })
	if i == len(logs) || at < logs[i].Start {
		return nil
	}
	return &logs[i]
}

func (n *inventory) verify(log *foundLog) validity {
	if log.validity != unverified {
		return log.validity
	}
	err := n.reader.Verify(log.Log)
	if err == nil && log.Flags&ondisk.LogSuperRoot != 0 {
		_, err = n.reader.SuperRoot(log.Log)
	}
	if log.validity = sound; n.damaged(err) {
		log.validity = soundOnceMended
		if log.mended == nil || n.damaged(chain.NewReader(overlay{n.dev, log.mended}, n.g).Verify(log.Log)) {
			log.validity = damaged
		}
	}
	return log.validity
}

// doubtful reports whether no checksum vouches for a block.
func (n *inventory) doubtful(p ondisk.Ptr) bool {
	b := n.peek(nilfs.VBlockNo(p))
	if b.fresh {
		return false
	}
	log := n.logAt(b.at)
	return log == nil || b.guessed || n.verify(log) == damaged
}

// invalidate notes that a block is wrong, so that no unmended checkpoint keeps it.
func (n *inventory) invalidate(p ondisk.Ptr) {
	if p != 0 {
		n.slot(nilfs.VBlockNo(p)).invalid = true
		n.noteBadBlock(p)
	}
}

func (n *inventory) noteBadBlock(p ondisk.Ptr) {
	if log := n.logAt(n.peek(nilfs.VBlockNo(p)).at); log != nil {
		log.hasBadBlock = true
	}
}

// proves reports whether a block's log has the right checksum with this content in its place.
func (n *inventory) proves(p ondisk.Ptr, content []byte) bool {
	at := n.peek(nilfs.VBlockNo(p)).at
	log := n.logAt(at)
	if log == nil {
		return false
	}
	mended := overlay{overlay{n.dev, log.mended}, map[int64][]byte{n.g.Offset(at): content}}
	return !n.damaged(chain.NewReader(mended, n.g).Verify(log.Log))
}

// replace gives a block new content in every checkpoint that uses it.
func (n *inventory) replace(p ondisk.Ptr, content []byte) {
	v := nilfs.VBlockNo(p)
	n.content[v] = content
	if log := n.logAt(n.peek(v).at); log != nil {
		if log.mended == nil {
			log.mended = map[int64][]byte{}
		}
		log.mended[n.g.Offset(n.peek(v).at)], log.hasBadBlock, log.validity = content, true, unverified
	}
}

// reserve gives a number to a new block, which is a copy of the one at from
// unless it gets content.
func (n *inventory) reserve(id identity, from nilfs.BlockNo) nilfs.VBlockNo {
	for n.cursor++; n.peek(n.cursor).ino != 0 || n.oldEntry(n.cursor).Block != 0; {
		n.cursor++
	}
	*n.slot(n.cursor) = vblock{identity: id, at: from, fresh: true}
	return n.cursor
}

func (n *inventory) create(id identity, content []byte) ondisk.Ptr {
	key := contentKey{id, string(content)}
	if n.byContent[key] == 0 {
		v := n.reserve(id, 0)
		n.byContent[key], n.content[v] = v, content
	}
	return ondisk.Ptr(n.byContent[key])
}
