package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

// unmountTimeout is for the kubelet, which unmounts a volume some time after its
// last pod has gone.
const unmountTimeout = 2 * time.Minute

func (p *plugin) rollbackCommand() *cobra.Command {
	var at moment
	var yes, restart bool
	cmd := &cobra.Command{
		Use:   "rollback PVC --at WHEN [--restart]",
		Short: "Put a whole claim back to a moment, in place",
		Long: `Put a whole claim back to a moment, in place. No pod may use it meanwhile.
With --restart, the Deployments and StatefulSets that use it are scaled to 0 and back.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.rollback(cmd.Context(), claimName(args[0]), at, yes, restart)
		},
	}
	requireMoment(cmd, &at, "at", "the moment to go back to")
	cmd.Flags().BoolVar(&restart, "restart", false, "stop the workloads that use the claim, and start them again")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return cmd
}

func (p *plugin) rollback(ctx context.Context, claim string, at moment, yes, restart bool) (err error) {
	var users []workload
	if restart {
		if users, err = p.workloadsToStop(ctx, claim); err != nil {
			return err
		}
		// A terminal that closes must not leave them stopped.
		if !signal.Ignored(syscall.SIGHUP) {
			var stop context.CancelFunc
			ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP, syscall.SIGPIPE)
			defer stop()
		}
	}
	// An age would move on while the user thinks, or stops the pods.
	to, err := kubectlapi.Call[kubectlapi.Resolved](ctx, p.client, kubectlapi.OpResolve, claim, kubectlapi.Query{At: string(at)})
	if err != nil {
		return err
	}
	p.sayUsing(to.Point, to.Distance)
	command := func(to kubectlapi.Point) string {
		command := fmt.Sprintf("kubectl nilfs rollback %s --at %s%s", claim, checkpointRef(to), p.connectionFlags)
		if restart {
			command += " --restart"
		}
		return command
	}
	if !restart {
		if _, err := p.checkUnused(ctx, claim, command(to.Point)); err != nil {
			return err
		}
	}
	if !yes {
		question := fmt.Sprintf("Roll %s/%s back to %s? Its present is kept, so you can undo this.", p.namespace, claim, formatPoint(to.Point))
		for _, w := range users {
			question += fmt.Sprintf(" All pods of %s are stopped meanwhile.", w)
		}
		if err := p.confirm(ctx, question); err != nil {
			return err
		}
	}
	if len(users) > 0 {
		p.notef("If this command is killed, finish with: %s", command(to.Point))
	}
	defer func() { err = errors.Join(err, p.startAgain(ctx, users)) }()
	if err := p.stop(ctx, claim, users); err != nil {
		return err
	}
	rolled, err := p.rollBackOnceUnmounted(ctx, claim, to, command(to.Point))
	if err != nil {
		return err
	}
	return p.show(rolled, func(w io.Writer) {
		if rolled.Undo.Checkpoint == 0 {
			fmt.Fprintf(w, "Nothing to do: %s is as it was at %s.\n", claim, formatPoint(rolled.To))
		} else {
			fmt.Fprintf(w, "Rolled %s back to %s.\nTo undo: %s\n", claim, formatPoint(rolled.To), command(rolled.Undo))
		}
	})
}

// checkUnused lets a user who may not list pods go on, since the node refuses a mounted volume in any case.
func (p *plugin) checkUnused(ctx context.Context, claim, retryCommand string) (known bool, _ error) {
	pods, err := p.podsUsing(ctx, claim)
	if len(pods) > 0 {
		return true, fmt.Errorf("the claim %s is in use by %s\nStop what uses it, or add --restart for a Deployment or StatefulSet, and run: %s", claim, podNames(pods), retryCommand)
	}
	return err == nil, nil
}

func (p *plugin) rollBackOnceUnmounted(ctx context.Context, claim string, to kubectlapi.Resolved, retryCommand string) (none kubectlapi.Rolled, _ error) {
	for start, notified := time.Now(), false; ; notified = true {
		unused, err := p.checkUnused(ctx, claim, retryCommand)
		if err != nil {
			return none, err
		}
		rolled, err := kubectlapi.Call[kubectlapi.Rolled](ctx, p.client, kubectlapi.OpRollback, claim, kubectlapi.Query{At: checkpointRef(to.Point), Volume: to.Volume})
		var statusErr *apierrors.StatusError
		switch {
		case err == nil:
			return rolled, nil
		case !errors.As(err, &statusErr) || statusErr.Status().Code >= 500:
			return none, fmt.Errorf("%w\nThe rollback has taken place wholly or not at all. It is safe to repeat: %s", err, retryCommand)
		case statusErr.Status().Reason != kubectlapi.ReasonMounted || !unused || time.Since(start) > unmountTimeout:
			return none, err
		case !notified:
			p.notef("Waiting for the node to unmount the volume.")
		}
		if err := waitPollInterval(ctx); err != nil {
			return none, err
		}
	}
}
