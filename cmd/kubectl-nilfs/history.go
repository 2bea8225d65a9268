package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

const (
	newestRows = 20
	chartWidth = 48
)

func (p *plugin) historyCommand() *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "history PVC [PATH]",
		Short: "Show a claim's timeline, or the versions of one of its files",
		Long:  "Show a claim's timeline, or the versions of one of its files.\n" + pathHelp,
		Args:  cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 2 {
				return p.versions(cmd.Context(), claimName(args[0]), args[1])
			}
			return p.timeline(cmd.Context(), claimName(args[0]), all)
		},
	}
	cmd.Flags().BoolVar(&all, "all", false, fmt.Sprintf("list more than the snapshots, the unusual landmarks and the newest %d checkpoints", newestRows))
	return cmd
}

func (p *plugin) timeline(ctx context.Context, claim string, all bool) error {
	rows, err := kubectlapi.CallAll[kubectlapi.Moment](ctx, p.client, kubectlapi.OpTimeline, claim, kubectlapi.Query{})
	if err != nil {
		return err
	}
	return p.show(rows, func(w io.Writer) {
		names, hidden := p.snapshotNames(ctx), 0
		chart(w, rows, time.Now())
		fmt.Fprintln(w, "CHECKPOINT\tTIME\tAGE\tWRITTEN\tKEPT AS")
		gap := false
		for i, row := range rows {
			gap = gap || row.AfterGap
			if !all && i > 0 && i < len(rows)-newestRows && !row.Snapshot && !kubectlapi.Unusual(row.Losses) {
				hidden++
				continue
			}
			if gap {
				fmt.Fprintln(w, "...\t\t\t\ta gap: some moments are no longer kept")
			}
			gap = false
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", checkpointRef(row.Point), formatTime(row.Time), formatAge(row.Time), display.Bytes(row.Written), row.KeptAs(names))
		}
		if hidden > 0 {
			fmt.Fprintf(w, "\n--all lists %d more.\n", hidden)
		}
	})
}

// chart draws the bytes written over time. Only a column with none is a dot.
func chart(w io.Writer, rows []kubectlapi.Moment, now time.Time) {
	if len(rows) == 0 {
		return
	}
	byTime := func(a, b kubectlapi.Moment) int { return a.Time.Compare(b.Time) }
	start, end := slices.MinFunc(rows, byTime).Time, slices.MaxFunc(rows, byTime).Time
	step := max(end.Sub(start), now.Sub(start))/chartWidth + 1
	var columns [chartWidth]int64
	for _, row := range rows {
		columns[row.Time.Sub(start)/step] += row.Written
	}
	bars, peak := []rune("▁▂▃▄▅▆▇█"), slices.Max(columns[:])
	var line []rune
	for _, written := range columns {
		if written <= 0 {
			line = append(line, '·')
		} else {
			line = append(line, bars[(written*int64(len(bars))-1)/peak])
		}
	}
	fmt.Fprintf(w, "%s  writes, up to %s\n%-*snow\n\n", string(line), display.Bytes(peak), chartWidth-len("now"), formatTime(start))
}

func (p *plugin) versions(ctx context.Context, claim, path string) error {
	versions, err := kubectlapi.CallAll[kubectlapi.Version](ctx, p.client, kubectlapi.OpVersions, claim, kubectlapi.Query{Path: path})
	if err != nil {
		return err
	}
	return p.show(versions, func(w io.Writer) {
		fmt.Fprintln(w, "CHECKPOINT\tTIME\tAGE\tSTATE\tLAST IN")
		for _, v := range versions {
			state := string(v.Type)
			if v.Gone {
				state = "gone"
			} else if state == "file" {
				state += ", " + display.Bytes(v.Size)
			}
			last := ""
			if v.Last.Checkpoint != 0 {
				last = checkpointRef(v.Last)
			}
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", checkpointRef(v.Point), formatTime(v.Time), formatAge(v.Time), state, last)
		}
		// An older node names only a version's first checkpoint, which for a directory has stale files.
		if n := len(versions); n > 1 && versions[n-1].Gone && (versions[n-2].Last.Checkpoint != 0 || versions[n-2].Type != "directory") {
			name, at := display.ShellQuote(claim+":"+path), checkpointRef(cmp.Or(versions[n-2].Last, versions[n-2].Point))
			fmt.Fprintf(w, "\nTo put it back: kubectl nilfs undo %s --at %s%s\n", name, at, p.connectionFlags)
			fmt.Fprintf(w, "To copy it here: kubectl nilfs cp %s . --at %s%s\n", name, at, p.connectionFlags)
		}
	})
}
