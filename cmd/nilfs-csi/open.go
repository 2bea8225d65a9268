package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	targetHelp = "TARGET is an image file, a block device, or a mount point of either backend."
	whenHelp   = "a time (2026-03-01 10:01), an age (10m) or a checkpoint (cp:42)"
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
	if write && !t.Writable() {
		return errors.Join(fmt.Errorf("%s is mounted read-only", path), t.Close())
	}
	return errors.Join(f(t), t.Close())
}

// resolveAt finds the checkpoint that --at names, or 0 if the flag is absent.
// An empty value is an error, and never the present.
func resolveAt(cmd *cobra.Command, c nilfs.Control) (nilfs.CheckpointNo, error) {
	return resolveFlag(cmd, "at", c, time.Now())
}

func resolveFlag(cmd *cobra.Command, name string, c nilfs.Control, now time.Time) (nilfs.CheckpointNo, error) {
	flag := cmd.Flag(name)
	if !flag.Changed {
		return 0, nil
	}
	w, err := when.Parse(flag.Value.String(), time.Local)
	if err != nil {
		return 0, err
	}
	cp, err := w.Resolve(c, now)
	if err == nil {
		fmt.Fprintf(cmd.ErrOrStderr(), "Using checkpoint %d of %s.\n", cp.No, cp.Time.Local().Format(time.RFC3339))
	}
	return cp.No, err
}
