package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

func newRollbackCommand() *cobra.Command {
	var at string
	cmd := &cobra.Command{
		Use:   "rollback IMAGE --at WHEN",
		Short: "Make an unmounted image's present equal to a moment of its past",
		Long: "Make an unmounted image's present equal to a moment of its past, all at once.\n" +
			"Snapshots and history stay, and the state before becomes a snapshot, so it can be undone.",
		Example: "  nilfs-csi rollback data.img --at 10m",
		Args:    cli.WithUsage(cobra.MatchAll(cobra.ExactArgs(1), needsFlag("at"))),
		RunE: func(cmd *cobra.Command, args []string) error {
			w, err := when.Parse(at, time.Local)
			if err != nil {
				return err
			}
			if info, err := os.Stat(args[0]); err == nil && info.IsDir() {
				return fmt.Errorf("%s is a directory; unmount the volume and name its image", args[0])
			}
			t, err := patiently(cmd.Context(), func() (*volume.Volume, error) { return volume.Image(args[0]).OpenInProcess(true) })
			if err != nil {
				return err
			}
			to, undo, err := t.Rollback(cmd.Context(), w, nil)
			if errors.Is(err, nilfs.ErrNoSpace) {
				err = fmt.Errorf("%w; nothing has changed, and resize makes room without losing history", err)
			}
			if err == nil {
				fmt.Fprint(cmd.OutOrStdout(), rollbackReport(args[0], to, undo))
			}
			return errors.Join(err, t.Close())
		},
	}
	cmd.Flags().StringVar(&at, "at", "", "the moment: "+whenHelp)
	return cmd
}

func rollbackReport(image string, to when.Answer, undo nilfs.Checkpoint) string {
	stamp := to.Time.Local().Format(time.RFC3339) + to.Words(to.Time)
	if undo.No == 0 {
		return fmt.Sprintf("The present already equals checkpoint %d of %s\n", to.No, stamp)
	}
	image = display.ShellQuote(image)
	return display.Plain(fmt.Sprintf("Rolled back to checkpoint %d of %s The state before is snapshot %d.\n"+
		"To undo:           nilfs-csi rollback %[4]s --at cp:%[3]d\n"+
		"To free its space: nilfs-csi chcp cp %[4]s %[3]d\n", to.No, stamp, undo.No, image))
}
