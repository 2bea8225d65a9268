package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/cleaner"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/server"
	"github.com/nilfs-csi/nilfs-csi/internal/fuse/session"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

func newMountCommand() *cobra.Command {
	var options []string
	var cleaning cleaner.Settings
	cmd := &cobra.Command{
		Use:   "mount IMAGE DIR",
		Short: "Mount an image through FUSE",
		Long: "Mount an image through FUSE, and stay in the foreground until it is unmounted or interrupted.\nIt cleans as it goes.\n\n" +
			"With --at the mount is read-only, and IMAGE may be mounted elsewhere meanwhile.",
		Args: cli.WithUsage(cobra.ExactArgs(2)),
		RunE: func(cmd *cobra.Command, args []string) error {
			image, dir := args[0], args[1]
			list := "nosuid,nodev," + strings.Join(options, ",")
			if cmd.Flag("at").Changed {
				t, err := volume.Image(image).OpenInProcess(false)
				if err != nil {
					return err
				}
				no, err := resolveAt(cmd, t)
				if err := errors.Join(err, t.Close()); err != nil {
					return err
				}
				list = fmt.Sprintf("ro,%s,cp=%d", list, no)
			}
			o, err := server.ParseOptions(list)
			if err != nil {
				return err
			}
			socketDir, err := makeSocketDir()
			if err != nil {
				return err
			}
			defer func() { _ = os.RemoveAll(socketDir) }()
			signals := serverSignals(syscall.SIGHUP)
			m, err := patiently(cmd.Context(), func() (*server.Mount, error) {
				return server.Start(cmd.Context(), volume.Image(image), dir, filepath.Join(socketDir, "control"), o, &cleaning)
			})
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "Mounted %s on %s. Unmount it or press Ctrl-C to end.\n", display.Plain(image), display.Plain(dir))
			return m.Run(signals)
		},
	}
	addCleaningFlags(cmd, &cleaning)
	cmd.Flags().String("at", "", "show the past: "+whenHelp)
	cmd.Flags().StringArrayVarP(&options, "options", "o", nil, "mount options, separated by commas, on top of nosuid,nodev; pastdir shows the past under .past")
	return cmd
}

// makeSocketDir prefers places where nothing tidies old files away.
func makeSocketDir() (string, error) {
	for _, parent := range []string{"/run", os.Getenv("XDG_RUNTIME_DIR")} {
		if dir, err := os.MkdirTemp(parent, "nilfs-csi-"); err == nil {
			return dir, nil
		}
	}
	return os.MkdirTemp("", "nilfs-csi-")
}

// serverSignals gives the signals that end a mount. Losing the reader of its
// messages must not.
func serverSignals(more ...os.Signal) <-chan os.Signal {
	signal.Ignore(syscall.SIGPIPE)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	for _, s := range more {
		if !signal.Ignored(s) { // as under nohup
			signal.Notify(signals, s)
		}
	}
	return signals
}

func newServeFUSECommand() *cobra.Command {
	var spec session.Spec
	var readyFD, startingFD, sessionFD int
	var replace bool
	cmd := &cobra.Command{
		Use:    "serve-fuse IMAGE DIR",
		Short:  "Serve one of the driver's volumes until it is unmounted",
		Hidden: true,
		Args:   cli.WithUsage(cobra.ExactArgs(2)),
		RunE: func(cmd *cobra.Command, args []string) error {
			signal.Ignore(syscall.SIGHUP)
			signals := serverSignals()
			spec.Image, spec.Dir = args[0], args[1]
			m, err := startServer(cmd.Context(), spec, sessionFD, replace)
			if startingFD >= 0 {
				_ = syscall.Close(startingFD) // only a lock
			}
			if readyFD >= 0 {
				reportReady(os.NewFile(uintptr(readyFD), "ready"), err)
			}
			if err != nil {
				return err
			}
			return m.Run(signals)
		},
	}
	cmd.Flags().StringVar(&spec.Socket, "socket", "", "path of the control socket")
	cmd.Flags().StringVar(&spec.Options, "options", "", "mount options, separated by commas")
	cmd.Flags().IntVar(&readyFD, "ready-fd", -1, `descriptor that gets "ok", or the error, and is then closed`)
	cmd.Flags().IntVar(&startingFD, "starting-fd", -1, "descriptor that is closed once the mount is there, or has failed")
	cmd.Flags().IntVar(&sessionFD, "session-fd", -1, "descriptor that delivers a mount to go on serving")
	cmd.Flags().BoolVar(&replace, "replace", false, "take that mount from a server that is alive")
	return cmd
}

func startServer(ctx context.Context, spec session.Spec, sessionFD int, replace bool) (*server.Mount, error) {
	if sessionFD < 0 {
		return server.StartKept(ctx, spec)
	}
	s, err := session.Unwrap(os.NewFile(uintptr(sessionFD), "session"))
	if err != nil {
		return nil, err
	}
	return server.Resume(ctx, s, replace)
}

// reportReady ignores failure, since the mount outlives whoever asked for it.
func reportReady(f *os.File, err error) {
	defer f.Close()
	if err != nil {
		fmt.Fprintln(f, err)
	} else {
		fmt.Fprintln(f, "ok")
	}
}
