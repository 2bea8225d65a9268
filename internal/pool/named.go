package pool

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// DefaultName stands for the pool that has no name of its own.
const DefaultName = "default"

var namePattern = regexp.MustCompile(`^[a-z0-9]([-a-z0-9]{0,38}[a-z0-9])?$`)

// Named is a pool beside a node's default one. Its directory is the administrator's to
// make, so that a disk that is not mounted is never taken for an empty pool.
type Named struct{ Name, Dir string }

// CheckName says what a pool's name may be, if it is not one.
func CheckName(name string) error {
	if !namePattern.MatchString(name) {
		return errors.New("allowed are up to 40 small letters, digits and inner hyphens")
	}
	return nil
}

// ParseNamed reads NAME=DIR,NAME=DIR. An empty text gives none.
func ParseNamed(text string) (all []Named, _ error) {
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		name, dir, paired := strings.Cut(item, "=")
		p := Named{strings.TrimSpace(name), filepath.Clean(strings.TrimSpace(dir))}
		switch err := CheckName(p.Name); {
		case !paired || !filepath.IsAbs(p.Dir):
			return nil, fmt.Errorf("pool %q is not of the form NAME=/DIR", item)
		case err != nil:
			return nil, fmt.Errorf("the name of the pool %q: %w", p.Name, err)
		case p.Name == DefaultName:
			return nil, errors.New("the pool " + DefaultName + " is that of --pool")
		case slices.ContainsFunc(all, func(other Named) bool { return other.Name == p.Name || other.Dir == p.Dir }):
			return nil, fmt.Errorf("pool %q has the name or the directory of another", item)
		}
		all = append(all, p)
	}
	return all, nil
}

// Dirs gives the directories of a default pool and of named ones.
func Dirs(first string, others []Named) []string {
	dirs := []string{first}
	for _, p := range others {
		dirs = append(dirs, p.Dir)
	}
	return dirs
}
