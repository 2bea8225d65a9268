package check

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// maxFindings bounds each list of a Report.
const maxFindings = 1000

// Report is the result of a check. The volume is damaged if it has Problems.
type Report struct {
	Problems []Finding
	Notes    []Finding // unusual but harmless, such as the traces of a crash
	Omitted  int       // findings beyond the first thousand of each kind

	Newest      nilfs.CheckpointNo
	Checkpoints int    // whose trees were checked
	Logs        int    // whose checksums were checked
	Inodes      uint64 // in the newest checkpoint
	Blocks      uint64 // in the newest checkpoint
}

// Finding is one observation. Fields that do not apply are zero.
type Finding struct {
	Checkpoint nilfs.CheckpointNo
	Path       string // from the volume's root, as in "/a/b"
	Ino        nilfs.Ino
	Message    string
}

var metadataNames = map[nilfs.Ino]string{
	ondisk.DATIno: "DAT", ondisk.CPFileIno: "cpfile", ondisk.SUFileIno: "sufile", ondisk.IFileIno: "ifile",
}

// String gives the finding as one line, whatever bytes its path contains.
func (f Finding) String() string {
	var parts []string
	if f.Checkpoint != 0 {
		parts = append(parts, fmt.Sprint("checkpoint ", f.Checkpoint))
	}
	switch name := metadataNames[f.Ino]; {
	case f.Path != "":
		parts = append(parts, strconv.Quote(f.Path))
	case name != "":
		parts = append(parts, name)
	case f.Ino != 0:
		parts = append(parts, fmt.Sprint("inode ", f.Ino))
	}
	return strings.Join(append(parts, f.Message), ": ")
}

// subject is what a finding is about. Its path is a chain of names, so that
// deep trees cost no more than flat ones.
type subject struct {
	checkpoint nilfs.CheckpointNo
	ino        nilfs.Ino
	parent     *subject
	name       string
	reported   []string // the kinds of problem already reported
}

func (s *subject) path() string {
	var names []string
	for ; s.parent != nil; s = s.parent {
		names = append(names, s.name)
	}
	if s.ino != nilfs.RootIno {
		return ""
	}
	slices.Reverse(names)
	return "/" + strings.Join(names, "/")
}

// problem reports damage, each kind once for a subject. A nil subject is the
// volume as a whole.
func (c *checker) problem(s *subject, format string, args ...any) {
	c.faults++
	if s != nil {
		if slices.Contains(s.reported, format) {
			return
		}
		s.reported = append(s.reported, format)
	}
	c.add(&c.report.Problems, s, format, args...)
}

func (c *checker) note(s *subject, format string, args ...any) {
	c.add(&c.report.Notes, s, format, args...)
}

func (c *checker) add(list *[]Finding, s *subject, format string, args ...any) {
	if len(*list) == maxFindings {
		c.report.Omitted++
		return
	}
	*list = append(*list, s.finding(format, args...))
}

func (s *subject) finding(format string, args ...any) Finding {
	f := Finding{Message: strings.ReplaceAll(fmt.Sprintf(format, args...), nilfs.ErrCorrupt.Error()+": ", "")}
	if s != nil {
		f.Checkpoint, f.Path, f.Ino = s.checkpoint, s.path(), s.ino
	}
	return f
}
