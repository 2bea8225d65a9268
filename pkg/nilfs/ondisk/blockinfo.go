package ondisk

const fileInfoSize = 24

// BlockInfo is what a log's summary says of one payload block.
type BlockInfo struct {
	Block      BlockNo // where it lies
	Ino        Ino
	Checkpoint CheckpointNo // for which it was first written; 0 in the DAT, cpfile and sufile
	VBlock     VBlockNo     // 0 in the DAT
	Offset     BlockOff     // of data, or the first key of a DAT node
	Node       bool         // a B-tree node, not data
	Level      uint8        // of a DAT node
}

func (i BlockInfo) size() int {
	if i.Node == (i.Ino == DATIno) {
		return 16
	}
	return 8
}

// DecodeBlockInfos checks a log's summary against its checksum and appends a
// description of each payload block to infos. b has at least s.Bytes bytes
// of the log that starts at the given block.
func (g Geometry) DecodeBlockInfos(infos []BlockInfo, b []byte, s Summary, at BlockNo) ([]BlockInfo, error) {
	if s.SummarySum != Checksum(g.Seed, b[8:s.Bytes]) {
		return infos, Corruptf("summary of the log at block %d has a wrong checksum", at)
	}
	pos := s.HeaderBytes
	// take gives the next item, which never straddles a block, or nil.
	take := func(size int) []byte {
		if rest := g.BlockSize - pos%g.BlockSize; rest < size {
			pos += rest
		}
		if pos += size; pos > s.Bytes {
			return nil
		}
		return b[pos-size : pos]
	}
	first := at + BlockNo(g.SummaryBlocks(s))
	block := first
	for range s.Files {
		f := take(fileInfoSize)
		if f == nil || le.Uint32(f[20:]) > le.Uint32(f[16:]) {
			return infos, Corruptf("summary of the log at block %d has a malformed file entry", at)
		}
		for i := range le.Uint32(f[16:]) {
			info := BlockInfo{Block: block, Ino: Ino(le.Uint64(f)), Checkpoint: CheckpointNo(le.Uint64(f[8:])), Node: i >= le.Uint32(f[20:])}
			item := take(info.size())
			if item == nil {
				return infos, Corruptf("summary of the log at block %d is cut off", at)
			}
			info.decode(item)
			infos = append(infos, info)
			block++
		}
	}
	if n := int(block - first); n != g.payloadBlocks(s) {
		return infos, Corruptf("summary of the log at block %d describes %d of %d blocks", at, n, g.payloadBlocks(s))
	}
	return infos, nil
}

func (i *BlockInfo) decode(b []byte) {
	if i.Ino == DATIno {
		i.Offset = BlockOff(le.Uint64(b))
		if i.Node {
			i.Level = b[8]
		}
		return
	}
	i.VBlock = VBlockNo(le.Uint64(b))
	if !i.Node {
		i.Offset = BlockOff(le.Uint64(b[8:]))
	}
}

func (i BlockInfo) encode(b []byte) {
	if i.Ino == DATIno {
		le.PutUint64(b, uint64(i.Offset))
		if i.Node {
			le.PutUint64(b[8:], uint64(i.Level))
		}
		return
	}
	le.PutUint64(b, uint64(i.VBlock))
	if !i.Node {
		le.PutUint64(b[8:], uint64(i.Offset))
	}
}

// SummaryWriter describes payload blocks in a summary of exactly one block.
type SummaryWriter struct {
	block []byte
	file  []byte // the open file entry
	last  BlockInfo
	Bytes int
	Files int
}

// NewSummaryWriter starts an empty summary in block.
func NewSummaryWriter(block []byte) SummaryWriter {
	clear(block)
	return SummaryWriter{block: block, Bytes: SummaryHeaderSize}
}

// Add describes the next payload block, or reports that the summary is full.
func (w *SummaryWriter) Add(i BlockInfo) bool {
	// A file entry lists its data before its nodes.
	fresh := w.file == nil || i.Ino != w.last.Ino || i.Checkpoint != w.last.Checkpoint || w.last.Node && !i.Node
	need := i.size()
	if fresh {
		need += fileInfoSize
	}
	if w.Bytes+need > len(w.block) {
		return false
	}
	if fresh {
		w.file = w.block[w.Bytes:]
		le.PutUint64(w.file, uint64(i.Ino))
		le.PutUint64(w.file[8:], uint64(i.Checkpoint))
		w.Files++
	}
	le.PutUint32(w.file[16:], le.Uint32(w.file[16:])+1)
	if !i.Node {
		le.PutUint32(w.file[20:], le.Uint32(w.file[20:])+1)
	}
	w.Bytes += need
	i.encode(w.block[w.Bytes-i.size():])
	w.last = i
	return true
}
