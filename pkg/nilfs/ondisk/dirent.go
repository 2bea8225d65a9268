package ondisk

import "iter"

// MaxNameLen is the longest name in a directory, in bytes.
const MaxNameLen = 255

const (
	direntHeader = 12
	maxRecLen    = 1<<16 - 1 // stands for 65536
)

// direntTypes maps the type byte of a record to a file type.
var direntTypes = [...]Mode{0, ModeRegular, ModeDir, ModeChar, ModeBlock, ModeFIFO, ModeSocket, ModeSymlink}

// Dirent is one record of a directory block. Records fill their block.
//
//	| inode | record length | name length | type | name | slack |
type Dirent struct {
	Pos  int    // in the block
	Len  int    // of the record, slack included
	Ino  Ino    // 0 in an unused record
	Type Mode   // 0 if unknown
	Name []byte // points into the block
}

// DirentLen is the least length of a record for a name of the given length.
func DirentLen(nameLen int) int { return (direntHeader + nameLen + 7) &^ 7 }

// Slack is the room that the record could give to a new one.
func (d Dirent) Slack() int {
	if d.Ino == 0 {
		return d.Len
	}
	return d.Len - DirentLen(len(d.Name))
}

// Dirents yields the records of a directory block, unused ones too. It ends
// with an error at the first malformed record.
func Dirents(block []byte) iter.Seq2[Dirent, error] {
	return func(yield func(Dirent, error) bool) {
		for pos := 0; pos < len(block); {
			d, err := decodeDirent(block, pos)
			if !yield(d, err) || err != nil {
				return
			}
			pos += d.Len
		}
	}
}

func decodeDirent(block []byte, pos int) (Dirent, error) {
	b := block[pos:]
	if len(b) < direntHeader {
		return Dirent{}, Corruptf("directory record at byte %d is cut off", pos)
	}
	d := Dirent{Pos: pos, Len: int(le.Uint16(b[8:])), Ino: Ino(le.Uint64(b))}
	if d.Len == maxRecLen {
		d.Len++
	}
	nameLen := int(b[10])
	if d.Len%4 != 0 || d.Len < DirentLen(nameLen) || d.Len > len(b) {
		return Dirent{}, Corruptf("directory record at byte %d has length %d for a name of %d bytes", pos, d.Len, nameLen)
	}
	if int(b[11]) < len(direntTypes) {
		d.Type = direntTypes[b[11]]
	}
	d.Name = b[direntHeader : direntHeader+nameLen]
	return d, nil
}

// Encode stores the record at its position in block.
func (d Dirent) Encode(block []byte) {
	b := block[d.Pos:]
	le.PutUint64(b, uint64(d.Ino))
	le.PutUint16(b[8:], uint16(min(d.Len, maxRecLen)))
	b[10], b[11] = byte(len(d.Name)), 0
	for code, t := range direntTypes {
		if t == d.Type {
			b[11] = byte(code)
		}
	}
	copy(b[direntHeader:], d.Name)
}
