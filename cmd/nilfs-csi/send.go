package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/progress"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/unpack"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/export"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
)

func newSendCommand() *cobra.Command {
	var skipDamaged bool
	cmd := &cobra.Command{
		Use:   "send TARGET [--from WHEN] [--at WHEN]",
		Short: "Write a checkpoint, or the change between two, as a stream",
		Long: "Write a checkpoint, or the change between two, as a stream on standard output.\n" +
			"A later --from needs the checkpoint that was sent, so make that a snapshot.\n\n" + targetHelp,
		Example: "  no=$(nilfs-csi mkcp -s /mnt/data)\n" +
			"  nilfs-csi send /mnt/data --at cp:$no | ssh backup nilfs-csi receive data.img\n" +
			"  nilfs-csi send /mnt/data --from cp:$no | ssh backup nilfs-csi receive data.img",
		Args: cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			if progress.IsTerminal(os.Stdout) {
				return errors.New("standard output is a terminal; send the stream to a file or a pipe")
			}
			from, at, err := openBoth(cmd, args[0], replicating)
			if err != nil {
				return err
			}
			bar := progress.Bytes("sending")
			source, damaged := stream.Source{From: from}, map[nilfs.Ino]bool{}
			if skipDamaged {
				source.Damaged = func(ino nilfs.Ino) { damaged[ino] = true }
			}
			err = errors.Join(offerToSkip(at.Send(cmd.Context(), io.MultiWriter(os.Stdout, bar), source)), bar.Close())
			names := export.Names(cmd.Context(), at, slices.Collect(maps.Keys(damaged)))
			for _, name := range names {
				fmt.Fprintf(cmd.ErrOrStderr(), "Sent zeros for the parts of %q that may be damaged.\n", name)
			}
			if len(names) < len(damaged) {
				fmt.Fprintln(cmd.ErrOrStderr(), "Sent zeros for parts of files without a name. Extended attributes and ACLs may be among them: run fsck on the copy.")
			}
			if err := errors.Join(err, at.Close()); err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "Sent checkpoint %d.\n", at.Checkpoint())
			return nil
		},
	}
	cmd.Flags().String("from", "", "send only the change since: "+whenHelp)
	cmd.Flags().String("at", "", "the moment to send, if not the present")
	cmd.Flags().BoolVar(&skipDamaged, "skip-damaged", false, "send zeros for data whose checksum is wrong, and do not verify names and attributes")
	return cmd
}

func newReceiveCommand() *cobra.Command {
	var options stream.Options
	var size byteSize
	cmd := &cobra.Command{
		Use:   "receive IMAGE",
		Short: "Apply streams to an unmounted image",
		Long: "Apply the streams on standard input to an unmounted image, each all or nothing, and mark each result\n" +
			"as a snapshot. A full stream needs an empty image, or creates one.",
		Args: cli.WithUsage(cobra.ExactArgs(1)),
		RunE: func(cmd *cobra.Command, args []string) error {
			if progress.IsTerminal(os.Stdin) {
				return errors.New("standard input is a terminal; give the stream as a file or a pipe")
			}
			// A read that waits for the sender does not notice the context.
			defer context.AfterFunc(cmd.Context(), func() { _ = os.Stdin.Close() })()
			bar := progress.Bytes("receiving")
			defer bar.Close()
			in, err := unpack.Decompress(io.TeeReader(os.Stdin, bar))
			if err != nil {
				return err
			}
			defer in.Close()
			err = volume.EachStream(bufio.NewReaderSize(in, 256<<10), func(r *stream.Reader) error {
				no, err := patiently(cmd.Context(), func() (nilfs.CheckpointNo, error) {
					return volume.Image(args[0]).Receive(cmd.Context(), r, int64(size), options)
				})
				if err == nil {
					_ = bar.Clear()
					fmt.Fprintf(cmd.OutOrStdout(), "Received checkpoint %d of the source as snapshot %d.\n", r.At.Checkpoint, no)
				}
				return err
			})
			switch {
			case errors.Is(err, stream.ErrChanged):
				return fmt.Errorf("%w; --rollback sets those changes aside", err)
			case errors.Is(err, nilfs.ErrNoSpace):
				return fmt.Errorf("%w; clean or resize it, and send again", err)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&options.Rollback, "rollback", false, "undo what was written to IMAGE since the stream's base, keeping it as a snapshot")
	cmd.Flags().Var(&size, "size", "the size of an image that has to be created (default: about that of the source)")
	return cmd
}
