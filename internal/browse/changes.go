package browse

import (
	"path"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// changes is what has happened since a moment. The page shows the paths of that moment,
// but a diff names most files by their paths of now, which a rename above them has changed.
type changes struct {
	list []kubectlapi.Change
	// renamedTo and renamedFrom have the two ends of each rename.
	renamedTo, renamedFrom map[string]string
}

func index(list []kubectlapi.Change) changes {
	c := changes{list, map[string]string{}, map[string]string{}}
	for _, e := range list {
		if e.Kind == diff.Renamed {
			c.renamedTo[string(e.From)], c.renamedFrom[string(e.Path)] = string(e.Path), string(e.From)
		}
	}
	return c
}

// translate applies the nearest rename at or above a path.
func translate(name string, renames map[string]string) string {
	for dir := name; len(renames) > 0 && dir != "." && dir != "/"; dir = path.Dir(dir) {
		if other, ok := renames[dir]; ok {
			return other + name[len(dir):]
		}
	}
	return name
}

// forward gives the path that a file of the moment has now, if it still exists.
func (c changes) forward(name string) string { return translate(name, c.renamedTo) }

// successor gives the path of what stands for a file of the moment now: a file that has taken its place, or else the file itself.
func (c changes) successor(name string) (now string, exists bool) {
	removed := false
	for _, e := range c.list {
		if string(e.Path) == name && e.Kind != diff.Removed {
			return name, true
		}
		removed = removed || string(e.Path) == name
	}
	return c.forward(name), !removed
}

// mark is what has happened to one name in a directory.
type mark struct {
	Kinds []diff.Kind `json:"kinds,omitempty"`
	// To and From are the other ends of renames.
	To   diff.Path `json:"to,omitempty"`
	From diff.Path `json:"from,omitempty"`
	// Inside counts the changes below it.
	Inside int `json:"inside,omitempty"`

	newType diff.Type
	newSize int64
}

// in gives the marks of the names in a directory of the moment.
func (c changes) in(dir string) map[diff.Path]mark {
	marks := map[diff.Path]mark{}
	note := func(name string, set func(*mark)) {
		rest, inside := kubectlapi.Below(name, dir)
		if !inside || rest == "" {
			return
		}
		first, _, deeper := strings.Cut(rest, "/")
		m := marks[diff.Path(first)]
		if deeper {
			m.Inside++
		} else {
			set(&m)
		}
		marks[diff.Path(first)] = m
	}
	for _, e := range c.list {
		now := string(e.Path)
		kind := func(m *mark) { m.Kinds = append(m.Kinds, e.Kind) }
		added := func(m *mark) {
			m.Kinds, m.From, m.newType, m.newSize = append(m.Kinds, diff.Added), e.From, e.Type, e.Size
		}
		switch e.Kind {
		case diff.Removed:
			note(now, kind)
		case diff.Changed:
			note(translate(now, c.renamedFrom), kind)
		case diff.Renamed:
			note(string(e.From), func(m *mark) { m.Kinds, m.To = append(m.Kinds, e.Kind), e.Path })
			fallthrough
		case diff.Added:
			note(path.Join(translate(path.Dir(now), c.renamedFrom), path.Base(now)), added)
		}
	}
	return marks
}
