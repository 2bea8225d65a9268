package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/landmark"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

const (
	checkpointColumns = "%10v  %-25v  %-4v  %10v  %10v  %10v"
	segmentColumns    = "%10v  %-25v  %-6v  %10v"
)

type checkpointRow struct {
	Number    nilfs.CheckpointNo `json:"number"`
	Time      time.Time          `json:"time"`
	Snapshot  bool               `json:"snapshot"`
	Minor     bool               `json:"minor"`
	NewBlocks uint64             `json:"newBlocks"`
	Blocks    uint64             `json:"blocks"`
	Inodes    uint64             `json:"inodes"`
	// Losses are those before which this is the last state.
	Losses []kubectlapi.Loss `json:"losses,omitempty"`
}

// routineReach is how many checkpoints lscp goes back to describe routine losses.
const routineReach = 1000

// findLosses gives what each landmark precedes. With keep, it spares the newest
// checkpoints from thinning, since a person is about to see their numbers.
func findLosses(ctx context.Context, v *volume.Volume, keep bool) (map[nilfs.CheckpointNo][]kubectlapi.Loss, error) {
	image, err := v.Image()
	if err != nil || !v.Whole() {
		return nil, err
	}
	past, err := image.OpenPast(ctx, 0)
	if err != nil {
		return nil, err
	}
	defer past.Close()
	if keep {
		var nos []nilfs.CheckpointNo
		list, _ := volume.List(v) // the listing itself reports a failure
		for _, cp := range list {
			nos = append(nos, cp.No)
		}
		_ = past.KeepListed(ctx, nos) // whoever may only read the image cannot
	}
	landmarks, err := past.Landmarks(ctx, routineReach)
	return landmark.Replies(landmarks), err
}

func (r checkpointRow) String() string {
	mode := "cp"
	if r.Snapshot {
		mode = "ss"
	}
	row := fmt.Sprintf(checkpointColumns, r.Number, r.Time.Format(time.RFC3339), mode, r.NewBlocks, r.Blocks, r.Inodes)
	return strings.TrimSuffix(row+"  "+kubectlapi.Words(r.Losses), "  ")
}

func newLscpCommand() *cobra.Command {
	var snapshots, asJSON bool
	cmd := &cobra.Command{
		Use:   "lscp TARGET",
		Short: "List checkpoints",
		Long:  "List checkpoints, oldest first. The last column says what was lost right after one.\n\n" + targetHelp,
		Args:  cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withTarget(cmd.Context(), args[0], false, func(t *volume.Volume) error {
				list := nilfs.AllCheckpoints(t, 0)
				if snapshots {
					list = nilfs.AllSnapshots(t)
				}
				header := fmt.Sprintf(checkpointColumns, "NUMBER", "TIME", "MODE", "NEW", "BLOCKS", "INODES") + "  LAST BEFORE"
				losses, err := findLosses(cmd.Context(), t, !asJSON && !snapshots)
				if err != nil {
					fmt.Fprintf(cmd.ErrOrStderr(), "Landmarks are left out: %s.\n", display.Plain(err.Error()))
				}
				return printList(cmd.OutOrStdout(), list, func(c nilfs.Checkpoint) checkpointRow {
					return checkpointRow{c.No, c.Time.Local(), c.Snapshot, c.Minor, c.NewBlocks, c.Blocks, c.Inodes, losses[c.No]}
				}, header, asJSON)
			})
		},
	}
	cmd.Flags().BoolVarP(&snapshots, "snapshots", "s", false, "list only snapshots")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON array")
	return cmd
}

type segmentRow struct {
	Number nilfs.SegmentNo `json:"number"`
	Time   time.Time       `json:"time,omitzero"`
	State  string          `json:"state"`
	Blocks uint32          `json:"blocks"`
}

func newSegmentRow(s nilfs.Segment) segmentRow {
	r := segmentRow{Number: s.No, State: "clean", Blocks: s.Blocks}
	if s.Time.Unix() > 0 {
		r.Time = s.Time.Local()
	}
	switch {
	case s.Flags&ondisk.SegmentError != 0:
		r.State = "error"
	case s.Flags&ondisk.SegmentActive != 0:
		r.State = "active"
	case s.Flags&ondisk.SegmentDirty != 0:
		r.State = "dirty"
	}
	return r
}

func (r segmentRow) String() string {
	written := "-"
	if !r.Time.IsZero() {
		written = r.Time.Format(time.RFC3339)
	}
	return fmt.Sprintf(segmentColumns, r.Number, written, r.State, r.Blocks)
}

func newLssuCommand() *cobra.Command {
	var all, asJSON bool
	cmd := &cobra.Command{
		Use:   "lssu TARGET",
		Short: "List the segments in use",
		Long:  "List the segments in use, with the blocks written to each, live or not.\n\n" + targetHelp,
		Args:  cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			return withTarget(cmd.Context(), args[0], false, func(t *volume.Volume) error {
				list := func(yield func(nilfs.Segment, error) bool) {
					for s, err := range nilfs.AllSegments(t) {
						if (all || s.Flags != 0 || err != nil) && !yield(s, err) {
							return
						}
					}
				}
				header := fmt.Sprintf(segmentColumns, "SEGMENT", "TIME", "STATE", "BLOCKS")
				return printList(cmd.OutOrStdout(), list, newSegmentRow, header, asJSON)
			})
		},
	}
	cmd.Flags().BoolVarP(&all, "all", "a", false, "list clean segments too")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON array")
	return cmd
}
