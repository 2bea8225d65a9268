package kubectlapi

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// Changed reports whether the undo did anything.
func (u Undone) Changed() bool { return u.Restored.Count+u.Overwritten.Count+u.Removed.Count > 0 }

// Print lists what an undo did, as both programs show it.
func (u Undone) Print(w io.Writer) {
	var sums []string
	for _, part := range []struct {
		Paths
		verb string
	}{{u.Restored, "restored"}, {u.Overwritten, "overwritten"}, {u.Removed, "removed"}, {u.Left, "left"}} {
		for _, name := range part.Names {
			fmt.Fprintf(w, "%-11s  %s\n", part.verb, display.Name(name))
		}
		if more := part.Count - len(part.Names); more > 0 {
			fmt.Fprintf(w, "%-11s  and %d more\n", part.verb, more)
		}
		if part.Count > 0 && part.verb != "left" {
			sums = append(sums, fmt.Sprint(part.Count, " ", part.verb))
		}
	}
	if u.Changed() {
		fmt.Fprintf(w, "Files and directories: %s; %s written.\n", strings.Join(sums, ", "), cmp.Or(strings.TrimPrefix(display.Bytes(u.Bytes), "0"), "no data"))
	} else {
		fmt.Fprintln(w, "Nothing to do.")
	}
	if u.Left.Count > 0 {
		fmt.Fprintf(w, "Left as they are now, though they differ: %d.\n", u.Left.Count)
	}
}

// Warnings gives each of a claim's troubles in words. That of an archive or a standby shows here before it has lasted long enough for an Event.
func (s Status) Warnings() (all []string) {
	for _, t := range s.Troubles {
		all = append(all, t.Message)
	}
	add := func(trouble string) {
		if trouble != "" && !slices.ContainsFunc(all, func(said string) bool { return strings.Contains(said, trouble) }) {
			all = append(all, trouble)
		}
	}
	if s.Standby != nil {
		add(s.Standby.Trouble)
	}
	if s.Archive != nil {
		add(s.Archive.Trouble)
	}
	return all
}

// Unusual reports whether any of some losses is not routine.
func Unusual(losses []Loss) bool {
	return slices.ContainsFunc(losses, func(l Loss) bool { return !l.Routine })
}

// KeptAs says what is special about a row. Names has the objects behind the names of CSI snapshots.
func (m Moment) KeptAs(names map[string]string) string {
	var holders []string
	for _, name := range m.Names {
		holders = append(holders, cmp.Or(names[name], name))
	}
	if m.Undo {
		holders = append(holders, "the state before a rollback")
	}
	if m.Snapshot && len(holders) == 0 {
		holders = append(holders, "a snapshot")
	}
	if len(m.Losses) > 0 {
		holders = append(holders, "the last before: "+Words(m.Losses))
	}
	return strings.Join(holders, ", ")
}

// Words describes the losses after one landmark.
func Words(losses []Loss) string {
	var all []string
	for _, l := range losses {
		if l.Routine {
			l.Words += " (routine)"
		}
		all = append(all, l.Words)
	}
	return strings.Join(all, "; ")
}

// RevertFlags gives the flags with which either program takes the undo back.
func (u Undone) RevertFlags() string {
	return fmt.Sprintf("--at cp:%d --revert cp:%d", u.From.Checkpoint, u.Before.Checkpoint)
}
