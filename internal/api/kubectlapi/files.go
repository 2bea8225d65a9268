package kubectlapi

import (
	"path"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// File is one name in a directory, or the one file that a path leads to.
type File struct {
	Name diff.Path `json:"name"`
	Type diff.Type `json:"type"`
	// Size is 0 for a directory.
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified"`
	// Mode has the permissions in octal.
	Mode string `json:"mode"`
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
	// Target is that of a symbolic link.
	Target diff.Path `json:"target,omitempty"`
}

// Change is one difference between two checkpoints.
type Change = diff.Entry

// CleanPath gives a path as replies have it: from the root, which is ".".
func CleanPath(typed string) string { return path.Clean("." + path.Clean("/"+typed)) }

// Below gives the rest of a clean path that lies in dir, which is "" for dir itself.
func Below(name, dir string) (rest string, inside bool) {
	if name == dir {
		return "", true
	} else if dir == "." {
		return name, true
	}
	return strings.CutPrefix(name, dir+"/")
}

// Concerns reports whether a change is at or below a clean path, or renames a directory on the way there.
func Concerns(c Change, name string) bool {
	related := func(p diff.Path) bool {
		_, below := Below(string(p), name)
		_, above := Below(name, string(p))
		return below || above && c.Kind == diff.Renamed
	}
	return related(c.Path) || c.From != "" && related(c.From)
}
