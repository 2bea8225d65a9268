package pool

import (
	"fmt"
	"slices"
)

// schema is what this program knows of one kind of record. docs/formats.md
// says when a change needs a feature, and when a higher version.
type schema struct {
	version  int      // the one that it writes, and the highest that it reads
	features []string // those that a record may require of it
}

func (Volume) schema() schema    { return schema{version: 1} }
func (Stage) schema() schema     { return schema{version: 1} }
func (Ref) schema() schema       { return schema{version: 1} }
func (Group) schema() schema     { return schema{version: 1} }
func (Terms) schema() schema     { return schema{version: 1} }
func (Archiving) schema() schema { return schema{version: 1} }
func (Damage) schema() schema    { return schema{version: 1} }
func (Manifest) schema() schema  { return schema{version: 1} }
func (Status) schema() schema    { return schema{version: 1} }

// check gives ErrNewer for a record that needs more than s has.
func (s schema) check(version int, requires []string) error {
	missing := slices.DeleteFunc(slices.Clone(requires), func(f string) bool { return slices.Contains(s.features, f) })
	switch {
	case len(missing) > 0:
		return fmt.Errorf("%w (it requires the features %q, which this one lacks)", ErrNewer, missing)
	case version > s.version:
		return fmt.Errorf("%w (format %d; this one reads up to %d)", ErrNewer, version, s.version)
	}
	return nil
}
