package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// unmountTimeout is for the kubelet, which unmounts a volume some time after its
// last pod has gone.
const unmountTimeout = 2 * time.Minute

func (p *plugin) rollbackCommand() *cobra.Command {
	var at moment
	var yes bool
	cmd := &cobra.Command{
		Use:   "rollback PVC --at WHEN",
		Short: "Put a claim that no pod uses back to a moment, in place",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.rollback(cmd.Context(), claimName(args[0]), at, yes)
		},
	}
	requireMoment(cmd, &at, "at", "the moment to go back to")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return cmd
}

func (p *plugin) rollback(ctx context.Context, claim string, at moment, yes bool) error {
	// An age would move on while the user thinks, or stops the pods.
	to, err := call[kubectlapi.Resolved](ctx, p.client, kubectlapi.OpResolve, claim, kubectlapi.Query{At: string(at)})
	if err != nil {
		return err
	}
	p.sayUsing(to.Point, to.Distance)
	retryCommand := fmt.Sprintf("kubectl nilfs rollback %s --at %s%s", claim, checkpointRef(to.Point), p.connectionFlags)
	checkPods := func() (known bool, _ error) {
		pods, err := p.podsUsing(ctx, claim)
		if len(pods) > 0 {
			return true, fmt.Errorf("the claim %s is in use by %s\nStop or scale down what uses it, then run: %s", claim, strings.Join(pods, ", "), retryCommand)
		}
		return err == nil, nil // the node refuses a mounted volume in any case
	}
	if _, err := checkPods(); err != nil {
		return err
	}
	if !yes {
		question := fmt.Sprintf("Roll %s/%s back to %s? Its present is kept, so you can undo this.", p.namespace, claim, formatPoint(to.Point))
		if err := p.confirm(ctx, question); err != nil {
			return err
		}
	}
	for start, notified := time.Now(), false; ; notified = true {
		unused, err := checkPods()
		if err != nil {
			return err
		}
		rolled, err := call[kubectlapi.Rolled](ctx, p.client, kubectlapi.OpRollback, claim, kubectlapi.Query{At: checkpointRef(to.Point), Volume: to.Volume})
		var statusErr *apierrors.StatusError
		switch {
		case err == nil:
			return p.show(rolled, func(w io.Writer) { p.describeRollback(w, claim, rolled) })
		case !errors.As(err, &statusErr) || statusErr.Status().Code >= 500:
			return fmt.Errorf("%w\nThe rollback has taken place wholly or not at all. It is safe to repeat: %s", err, retryCommand)
		case statusErr.Status().Reason != kubectlapi.ReasonMounted || !unused || time.Since(start) > unmountTimeout:
			return err
		case !notified:
			p.notef("Waiting for the node to unmount the volume.")
		}
		if err := waitPollInterval(ctx); err != nil {
			return err
		}
	}
}

func (p *plugin) describeRollback(w io.Writer, claim string, rolled kubectlapi.Rolled) {
	if rolled.Undo.Checkpoint == 0 {
		fmt.Fprintf(w, "Nothing to do: %s is as it was at %s.\n", claim, formatPoint(rolled.To))
		return
	}
	fmt.Fprintf(w, "Rolled %s back to %s.\nTo undo: kubectl nilfs rollback %s --at %s%s\n", claim, formatPoint(rolled.To), claim, checkpointRef(rolled.Undo), p.connectionFlags)
}

func (c *client) podsUsing(ctx context.Context, claim string) (names []string, _ error) {
	pods, err := c.api.Pods(c.namespace).List(ctx, metav1.ListOptions{FieldSelector: "status.phase!=Succeeded,status.phase!=Failed"})
	for _, pod := range pods.Items {
		if slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool {
			return v.PersistentVolumeClaim != nil && v.PersistentVolumeClaim.ClaimName == claim || v.Ephemeral != nil && pod.Name+"-"+v.Name == claim
		}) {
			names = append(names, "pod/"+pod.Name)
		}
	}
	return names, err
}

func (p *plugin) forgetCommand() *cobra.Command {
	var before moment
	var yes bool
	cmd := &cobra.Command{
		Use:   "forget PVC --before WHEN",
		Short: "Drop a claim's history before a moment, for good",
		Long:  "Drop a claim's history before a moment, for good. Snapshots stay.\nIts archive forgets the same. With --before now only the present is left.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.forget(cmd.Context(), claimName(args[0]), before, yes)
		},
	}
	requireMoment(cmd, &before, "before", "the oldest moment to keep")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return cmd
}

func (p *plugin) forget(ctx context.Context, claim string, before moment, yes bool) error {
	q := kubectlapi.Query{At: string(before)}
	if !yes {
		// A node of the first release takes 0s for a second ago, which may contain what was just deleted.
		if w, _ := when.Parse(q.At, nil); w.IsPresent() {
			q.At = ""
		}
		first, err := p.lookUp(ctx, kubectlapi.OpRecall, claim, q)
		if err != nil {
			return err
		}
		question := fmt.Sprintf("Forget all that %s/%s was before %s? This cannot be undone.", p.namespace, claim, formatPoint(first.Point))
		if err := p.confirm(ctx, question); err != nil {
			return err
		}
		q = kubectlapi.Query{At: checkpointRef(first.Point), Volume: first.Volume}
	}
	result, err := call[kubectlapi.Forgotten](ctx, p.client, kubectlapi.OpForget, claim, q)
	if err != nil {
		return err
	}
	return p.show(result, func(w io.Writer) {
		fmt.Fprintf(w, "Forgot %s. The history of %s starts at %s.\n", display.Count(result.Checkpoints, "checkpoint"), claim, formatPoint(result.Oldest))
		if outcome := archiveOutcomes[result.Archive]; outcome != "" {
			fmt.Fprintln(w, outcome)
		}
		if len(result.Kept) == 0 {
			return
		}
		names := p.snapshotNames(ctx)
		fmt.Fprintln(w, "\nThese older states can still be read:\nCHECKPOINT\tTIME\tHELD BY")
		for _, kept := range result.Kept {
			fmt.Fprintf(w, "%s\t%s\t%s\n", checkpointRef(kept.Point), formatTime(kept.Time), cmp.Or(names[kept.Name], holderDescriptions[kept.Holder], kept.Name, string(kept.Holder)))
		}
	})
}

var archiveOutcomes = map[kubectlapi.ArchiveForgetting]string{
	kubectlapi.ArchiveErased:    "Its archive has erased them too.",
	kubectlapi.ArchiveHidden:    "Its archive restores them no more, but has their data, encrypted, while later moments build on that. With --before now it erases all.",
	kubectlapi.ArchivePending:   "Its archive STILL HAS them. It forgets them when it has caught up, which kubectl nilfs status shows.",
	kubectlapi.ArchiveUnreached: "An archive that it has left STILL HAS them, until that expires or the claim is archived there again.",
}

var holderDescriptions = map[kubectlapi.Holder]string{
	kubectlapi.HeldByCopy:    "a restore or clone that is under way",
	kubectlapi.HeldByRestore: "a read-only restore",
	kubectlapi.HeldByReader:  "a cp or diff that is under way",
	kubectlapi.HeldByMark:    "a snapshot that was made by hand",
}
