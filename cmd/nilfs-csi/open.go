package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	targetHelp = "TARGET is an image file, a block device, or a mount point of either backend."
	whenHelp   = "a time (2026-03-01 10:01), an age (10m), a checkpoint (cp:42) or now"
)

// patiently tries again for a moment while an image is locked: umount(8)
// returns before a FUSE server has closed its volume.
func patiently[T any](ctx context.Context, open func() (T, error)) (T, error) {
	for deadline := time.Now().Add(2 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		opened, err := open()
		if !errors.Is(err, nilfs.ErrLocked) || ctx.Err() != nil || time.Now().After(deadline) {
			return opened, err
		}
	}
}

func withTarget(ctx context.Context, path string, write bool, f func(*volume.Volume) error) error {
	t, err := patiently(ctx, func() (*volume.Volume, error) { return volume.Open(path, write) })
	if errors.Is(err, nilfs.ErrLocked) {
		return fmt.Errorf("%w; if it is mounted, name its mount point", err)
	}
	if err != nil {
		return err
	}
	if lost := t.RedoLost(); lost != nil {
		fmt.Fprintf(os.Stderr, "Warning: %s: %v\n", display.Plain(path), lost)
	}
	if write && !t.Writable() {
		return errors.Join(fmt.Errorf("%s is mounted read-only", path), t.Close())
	}
	return errors.Join(f(t), t.Close())
}

// use says why a command reads a moment.
type use int

const (
	// recovering holds the checkpoint for a while, since its reader may need it again.
	recovering use = iota
	// comparing does too, and can start from before the volume was made.
	comparing
	replicating
)

// resolveAt finds the checkpoint that --at names, or 0 if the flag is absent.
// An empty value is an error, and never the present.
func resolveAt(cmd *cobra.Command, v *volume.Volume) (nilfs.CheckpointNo, error) {
	return resolveFlag(cmd, "at", v, time.Now(), recovering)
}

func resolveFlag(cmd *cobra.Command, name string, v *volume.Volume, now time.Time, purpose use) (nilfs.CheckpointNo, error) {
	w, err := parseFlag(cmd, name)
	if err != nil || w.IsZero() {
		return 0, err
	}
	if purpose == comparing && name == "from" {
		if w, err = w.OrCreation(v, now); err != nil {
			return 0, err
		}
	}
	a, err := v.Resolve(cmd.Context(), w, now)
	if err != nil {
		return 0, err
	}
	sayUsing(cmd, kubectlapi.PointOf(a.Checkpoint), a.Distance)
	if purpose != replicating && !w.IsPresent() && !a.Snapshot {
		if err := v.Hold(cmd.Context(), a.No); err != nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "The cleaner may delete it once this command ends, since it cannot be held: %s.\n", display.Plain(err.Error()))
		}
	}
	return a.No, nil
}

// parseFlag gives the zero When for a flag that is absent.
func parseFlag(cmd *cobra.Command, name string) (when.When, error) {
	if flag := cmd.Flag(name); flag.Changed {
		return when.Parse(flag.Value.String(), time.Local)
	}
	return when.When{}, nil
}

func sayUsing(cmd *cobra.Command, p kubectlapi.Point, d when.Distance) {
	fmt.Fprintf(cmd.ErrOrStderr(), "Using checkpoint %d of %s%s\n", p.Checkpoint, p.Time.Local().Format(time.RFC3339), d.Words(p.Time))
}
