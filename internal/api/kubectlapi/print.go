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

// Unusual reports whether any of some losses is not routine.
func Unusual(losses []Loss) bool {
	return slices.ContainsFunc(losses, func(l Loss) bool { return !l.Routine })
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
