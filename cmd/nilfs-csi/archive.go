package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/progress"
	"github.com/nilfs-csi/nilfs-csi/internal/replication"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

const (
	urlHelp = "URL is file:///DIR or s3://BUCKET/PREFIX, and holds one volume. S3 takes the usual AWS_ variables."
	// maxKeyFile leaves room for comments.
	maxKeyFile    = 64 << 10
	momentColumns = "%10v  %-25v  %-9v  %10v  %10v"
)

func newArchiveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "archive",
		Short: "Keep a volume's past in an object store or a directory",
		Args:  cli.WithUsage(cobra.NoArgs),
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	for _, sub := range []*cobra.Command{newPushCommand(), newRestoreCommand(), newArchiveListCommand(), newVerifyCommand()} {
		sub.Long += "\n\n" + urlHelp
		sub.Flags().String("key", "", "the file with the key that keygen has printed")
		cmd.AddCommand(sub)
	}
	cmd.AddCommand(&cobra.Command{
		Use:   "keygen",
		Short: "Print a new key",
		Args:  cli.WithUsage(cobra.NoArgs),
		RunE: func(cmd *cobra.Command, _ []string) error {
			fmt.Fprintln(cmd.ErrOrStderr(), "Keep a copy of this key somewhere else. If it is lost, so is every archive that was made with it.")
			_, err := fmt.Fprintln(cmd.OutOrStdout(), archive.NewKey().Text())
			return err
		},
	})
	return cmd
}

func storeAndKey(cmd *cobra.Command, url string) (store archive.Store, key archive.Key, err error) {
	path := cmd.Flag("key").Value.String()
	if path == "" {
		return nil, key, errors.New("--key is missing: give a file that `nilfs-csi archive keygen >FILE` has made")
	} else if strings.Contains(strings.ToUpper(path), "ARCHIVE-KEY-") {
		return nil, key, errors.New("--key takes a file, and not the key itself")
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, key, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxKeyFile))
	if err == nil {
		key, err = archive.ParseKey(string(text))
	}
	if err != nil {
		return nil, key, fmt.Errorf("%s: %w", path, err)
	}
	store, err = archive.OpenStore(url, os.Getenv)
	return store, key, err
}

func withArchive(f func(cmd *cobra.Command, a *archive.Archive, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		store, key, err := storeAndKey(cmd, args[0])
		if err != nil {
			return err
		}
		a, err := archive.Open(cmd.Context(), store, key)
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		return f(cmd, a, args[1:])
	}
}

func newPushCommand() *cobra.Command {
	var watch bool
	interval, history := span(archive.DefaultInterval), span(archive.DefaultHistory)
	cmd := &cobra.Command{
		Use:   "push TARGET URL --key FILE",
		Short: "Archive a volume's present, its snapshots and its landmarks",
		Long:  "Archive a volume's present, its snapshots and its landmarks, and drop what has expired.\nAny other push to that archive then stops.\n\n" + targetHelp,
		Args:  cli.WithUsage(cobra.ExactArgs(2)),
		RunE: func(cmd *cobra.Command, args []string) error {
			if interval < span(time.Second) || history <= 0 {
				return errors.New("--interval must be at least 1s, and --history more than 0")
			}
			store, key, err := storeAndKey(cmd, args[1])
			if err != nil {
				return err
			}
			image, err := wholeImage(cmd, args[0])
			if err != nil {
				return err
			}
			r := &replication.Replicator{Image: image, To: archive.NewWriter(store, key, time.Duration(history))}
			defer r.Close()
			return push(cmd, r, watch, time.Duration(interval))
		},
	}
	cmd.Flags().BoolVar(&watch, "watch", false, "go on until interrupted, and then push once more")
	cmd.Flags().Var(&interval, "interval", "how often --watch looks for changes")
	cmd.Flags().Var(&history, "history", "how far back the archive goes")
	return cmd
}

func wholeImage(cmd *cobra.Command, target string) (image volume.Image, err error) {
	err = withTarget(cmd.Context(), target, false, func(v *volume.Volume) (err error) {
		if !v.Whole() {
			return fmt.Errorf("%s shows only one checkpoint: name the volume itself", target)
		}
		image, err = v.Image()
		return err
	})
	return image, err
}

func push(cmd *cobra.Command, r *replication.Replicator, watch bool, interval time.Duration) error {
	ctx, bar, sent := cmd.Context(), progress.Bytes("sending"), false
	defer bar.Close()
	r.Progress, r.Sent = bar, func(t replication.Transfer) {
		_, sent = bar.Clear(), true
		fmt.Fprintf(cmd.OutOrStdout(), "Archived checkpoint %d of %s.\n", t.At.No, t.At.Time.Local().Format(time.RFC3339))
	}
	if watch {
		yieldProcessors()
		err := r.Watch(ctx, interval, func(err error) {
			fmt.Fprintf(cmd.ErrOrStderr(), "The archive is behind: %s\n", display.Plain(err.Error()))
		})
		if err != nil {
			return err
		}
		ctx = context.WithoutCancel(ctx) // a second signal ends the process
	}
	if err := r.Push(ctx); err != nil {
		return err
	}
	if !sent {
		fmt.Fprintln(cmd.OutOrStdout(), "The archive is up to date.")
	}
	return nil
}

// yieldProcessors lets the volume's own programs go first, as a node plugin's small CPU request does.
// Linux has a niceness for each thread, which a new one inherits.
func yieldProcessors() {
	threads, _ := os.ReadDir("/proc/self/task") // it is only a courtesy
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = syscall.Setpriority(syscall.PRIO_PROCESS, id, 19)
		}
	}
}

func newRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore URL IMAGE --key FILE [--at WHEN]",
		Short: "Make a new image from an archived moment",
		Long:  "Make a new image from an archived moment, by default the newest.",
		Args:  cli.WithUsage(cobra.ExactArgs(2)),
		RunE: withArchive(func(cmd *cobra.Command, a *archive.Archive, args []string) error {
			at, err := parseFlag(cmd, "at")
			if err != nil {
				return err
			}
			answer, newest, err := a.Find(at, time.Now())
			if err != nil {
				return err
			}
			if sayUsing(cmd, kubectlapi.PointOf(answer.Checkpoint), answer.Distance); newest && at.Number() == 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "That is the archive's newest. Whatever changed after it was never archived.")
			}
			bar := progress.Bytes("restoring")
			return errors.Join(a.Restore(cmd.Context(), answer.No, volume.Image(args[0]), bar), bar.Close())
		}),
	}
	cmd.Flags().String("at", "", "the moment: "+whenHelp)
	return cmd
}

type momentRow struct{ archive.Moment }

func (r momentRow) String() string {
	kind, kept := "increment", r.Landmark
	if r.Full {
		kind = "full"
	}
	if kept != "" {
		kept = "the last before: " + display.Plain(kept)
	} else if r.Snapshot {
		kept = "snapshot"
	}
	row := fmt.Sprintf(momentColumns, fmt.Sprint("cp:", r.Checkpoint), r.Time.Local().Format(time.RFC3339), kind, display.Bytes(r.Bytes), display.Bytes(r.RestoreBytes))
	return strings.TrimSuffix(row+"  "+kept, "  ")
}

func newArchiveListCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "list URL --key FILE",
		Short: "List the archived moments",
		Long:  "List the archived moments, with what each takes in the store and what restoring it reads.",
		Args:  cli.WithUsage(cobra.ExactArgs(1)),
		RunE: withArchive(func(cmd *cobra.Command, a *archive.Archive, _ []string) error {
			moments := func(yield func(archive.Moment, error) bool) {
				for _, m := range a.Moments() {
					if !yield(m, nil) {
						return
					}
				}
			}
			header := fmt.Sprintf(momentColumns+"  KEPT AS", "CHECKPOINT", "TIME", "KIND", "STORED", "TO RESTORE")
			return printList(cmd.OutOrStdout(), moments, func(m archive.Moment) momentRow { return momentRow{m} }, header, asJSON)
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func newVerifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify URL --key FILE",
		Short: "Restore every archived moment, and check it",
		Long:  "Restore every archived moment, and check it. That takes room in TMPDIR for a full copy and all its increments.",
		Args:  cli.WithUsage(cobra.ExactArgs(1)),
		RunE: withArchive(func(cmd *cobra.Command, a *archive.Archive, _ []string) error {
			if len(a.Moments()) == 0 {
				return errors.New("the archive has no finished moment yet")
			}
			dir, err := os.MkdirTemp("", "nilfs-verify-")
			if err != nil {
				return err
			}
			bar := progress.Bytes("verifying")
			if err := errors.Join(a.Verify(cmd.Context(), dir, bar), bar.Close(), os.RemoveAll(dir)); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Restored and checked %s.\n", display.Count(len(a.Moments()), "moment"))
			return nil
		}),
	}
}
