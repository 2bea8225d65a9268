package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/gc"
)

// span is a flag for a length of time, which may be given in days.
type span time.Duration

func (s *span) Set(text string) error {
	d, err := when.ParseDuration(text)
	*s = span(d)
	return err
}

func (s *span) String() string {
	if *s == 0 {
		return "0"
	}
	return time.Duration(*s).String()
}

func (*span) Type() string { return "duration" }

type policy gc.Policy

func (p *policy) Set(text string) error {
	parsed, err := gc.ParsePolicy(text)
	*p = policy(parsed)
	return err
}

func (p *policy) String() string { return string(*p) }

func (*policy) Type() string { return "policy" }

const wearLevellingHelp = "move one fully live segment for every hundred that are cleaned"

func addCleaningFlags(cmd *cobra.Command, s *cleaner.Settings) {
	s.History, s.Policy = 24*time.Hour, gc.CostBenefit
	flags := cmd.Flags()
	flags.Var((*span)(&s.History), "history", "how far back checkpoints are kept while there is room")
	flags.Var((*span)(&s.MinHistory), "min-history", "history that is kept even if writes are refused for it")
	flags.Var((*policy)(&s.Policy), "policy", "which segments to clean first: cost-benefit, greedy or timestamp")
	flags.BoolVar(&s.WearLevelling, "wear-levelling", false, wearLevellingHelp)
	flags.BoolVar(&s.Trim, "trim", false, "give clean segments back to the device, as holes in a file")
}

func newCleanCommand() *cobra.Command {
	var settings cleaner.Settings
	var watch bool
	cmd := &cobra.Command{
		Use:   "clean TARGET",
		Short: "Delete expired checkpoints and reclaim their space",
		Long: "Delete the checkpoints that retention gives up, and reclaim what nothing needs any more.\n" +
			"If space is short, history gives way down to --min-history. Snapshots always stay.\n\n" + targetHelp,
		Args: cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			if watch {
				return watchMount(cmd, args[0], settings)
			}
			return withTarget(cmd.Context(), args[0], true, func(t *volume.Volume) error {
				o, err := cleaner.Clean(cmd.Context(), t, settings)
				if err != nil {
					return err
				}
				fmt.Fprintf(cmd.OutOrStdout(), "Free space went from %s to %s, for %s moved. History reaches back to %s.\n",
					mebibytes(o.Before.Free), mebibytes(o.After.Free), mebibytes(o.Moved), o.After.Oldest.Local().Format(time.RFC3339))
				if len(o.After.SetAside) > 0 {
					return fmt.Errorf("segments %v are damaged and were left as they are; run fsck", o.After.SetAside)
				}
				return nil
			})
		},
	}
	addCleaningFlags(cmd, &settings)
	cmd.Flags().BoolVar(&watch, "watch", false, "keep a mount point clean until it is unmounted or the command is interrupted")
	return cmd
}

func mebibytes(bytes int64) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20)) }

func watchMount(cmd *cobra.Command, path string, settings cleaner.Settings) error {
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		return cli.UsageError(cmd, errors.New("--watch needs a mount point: nothing writes to an unmounted image"))
	}
	if err := withTarget(cmd.Context(), path, true, func(*volume.Volume) error { return nil }); err != nil {
		return err
	}
	dir, err := filepath.Abs(path)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "Watching %q. Unmount it or press Ctrl-C to end.\n", dir)
		cleaner.Watch(cmd.Context(), dir, settings)
	}
	return err
}
