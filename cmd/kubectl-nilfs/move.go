package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// progressEvery is how often a line tells how far a copy has come.
const progressEvery = 5 * time.Second

func (p *plugin) moveCommand() *cobra.Command {
	var node string
	var cancel, wait bool
	cmd := &cobra.Command{
		Use:   "move PVC [--node NODE]",
		Short: "Move a claim to another node, with its snapshots and its history",
		Long: `Move a claim to another node, with its snapshots and its history.

The volume is copied while its pods run, and switches once they have stopped.
The other claims of those pods go with it. The move goes on if this command is
interrupted, and the same command joins it again.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, claim := cmd.Context(), claimName(args[0])
			if cancel {
				placed, err := kubectlapi.Call[kubectlapi.Placement](ctx, p.client, kubectlapi.OpCancelMove, claim, kubectlapi.Query{})
				if err != nil {
					return err
				}
				return p.show([]kubectlapi.Placement{placed}, func(w io.Writer) { fmt.Fprintf(w, "%s stays on %s.\n", claim, placed.Node) })
			}
			moving, err := kubectlapi.CallAll[kubectlapi.Placement](ctx, p.client, kubectlapi.OpMove, claim, kubectlapi.Query{Node: node})
			if err != nil {
				return err
			}
			return p.followMoves(ctx, moving, wait)
		},
	}
	cmd.Flags().StringVar(&node, "node", "", "the `NODE` to move to (default: one that fits the claim's pods)")
	cmd.Flags().BoolVar(&cancel, "cancel", false, "call the claim's move off, and remove what has been copied")
	cmd.Flags().BoolVar(&wait, "wait", true, "wait until the claim is on the other node")
	cmd.MarkFlagsMutuallyExclusive("node", "cancel")
	return cmd
}

func (p *plugin) followMoves(ctx context.Context, moving []kubectlapi.Placement, wait bool) (err error) {
	for _, m := range moving {
		if m.Target != "" {
			p.notef("Moving %s from %s to %s.", m.Claim, m.Node, m.Target)
		}
		if m.Warning != "" {
			p.notef("Its pods may not be able to run there: %s.", m.Warning)
		}
	}
	for i := 0; wait && i < len(moving); i++ {
		target := cmp.Or(moving[i].Target, moving[i].Node)
		if moving[i], err = p.follow(ctx, moving[i]); err != nil {
			return err
		} else if moving[i].Node != target {
			return fmt.Errorf("the move of %s has ended, and it is on %s: its Events say why", moving[i].Claim, moving[i].Node)
		}
	}
	return p.show(moving, func(w io.Writer) {
		for _, m := range moving {
			if m.Phase == kubectlapi.Settled {
				fmt.Fprintf(w, "%s is on %s.\n", m.Claim, m.Node)
			}
		}
	})
}

// follow tells of each change until a move or a failover has ended. It outlasts a restart of the controller.
func (p *plugin) follow(ctx context.Context, m kubectlapi.Placement) (kubectlapi.Placement, error) {
	var said string
	var counted time.Time
	for m.Phase != kubectlapi.Settled {
		if news := p.describeMove(m); news != said {
			said = news
			p.notef("%s: %s", m.Claim, news)
		}
		if m.Phase == kubectlapi.Copying && m.Sent > 0 && time.Since(counted) > progressEvery {
			counted = time.Now()
			p.notef("%s: %s sent, after compression. The volume holds %s with its history.", m.Claim, display.Bytes(m.Sent), display.Bytes(m.Held))
		}
		if err := waitPollInterval(ctx); err != nil {
			return m, fmt.Errorf("stopped waiting for %s, which goes on; move --cancel calls that off: %w", m.Claim, err)
		}
		switch now, err := kubectlapi.Call[kubectlapi.Placement](ctx, p.client, kubectlapi.OpPlacement, m.Claim, kubectlapi.Query{}); {
		case apierrors.IsForbidden(err), apierrors.IsUnauthorized(err), apierrors.IsNotFound(err):
			return m, err
		case err != nil:
			m.Waiting = err.Error()
		default:
			m = now
		}
	}
	return m, nil
}

func (p *plugin) describeMove(m kubectlapi.Placement) string {
	switch {
	case m.Waiting != "":
		return "waiting: " + m.Waiting
	case m.Phase == kubectlapi.Ready && len(m.Pods) > 0:
		return fmt.Sprintf("the copy keeps up, and switches once these pods have stopped: %s. "+
			"A StatefulSet's pod can simply be deleted. Scale any other workload to 0 and back.", strings.Join(m.Pods, ", "))
	case m.Phase == kubectlapi.Copying:
		return "copying."
	case m.Phase == kubectlapi.FailingOver && m.Target != "":
		return "making a copy on " + m.Target + "."
	case m.Phase == kubectlapi.FailingOver:
		return "looking for the newest copy."
	}
	return "switching."
}

func (p *plugin) failoverCommand() *cobra.Command {
	var yes bool
	cmd := &cobra.Command{
		Use:   "failover PVC",
		Short: "Give a claim whose node is lost to its standby, or else restore its archive",
		Long: `Give a claim whose node is lost to its standby, or else restore its archive.

The last seconds of writes are lost, and the claim's pods on the lost node are
deleted. If that node comes back, it keeps what it had under kubectl nilfs deleted.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, claim := cmd.Context(), claimName(args[0])
			before, err := kubectlapi.Call[kubectlapi.Placement](ctx, p.client, kubectlapi.OpPlacement, claim, kubectlapi.Query{})
			if err == nil && !yes {
				err = p.confirm(ctx, fmt.Sprintf("%s will lose what was written last on %s. Is that node lost?", claim, before.Node))
			}
			if err != nil {
				return err
			}
			placed, err := kubectlapi.Call[kubectlapi.Placement](ctx, p.client, kubectlapi.OpFailover, claim, kubectlapi.Query{})
			if err == nil {
				placed, err = p.follow(ctx, placed)
			}
			if err != nil {
				return err
			} else if placed.Node == before.Node {
				return fmt.Errorf("%s is still on %s. %s", claim, placed.Node, placed.Outcome)
			}
			return p.show(placed, func(w io.Writer) { fmt.Fprintln(w, placed.Outcome) })
		},
	}
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return cmd
}
