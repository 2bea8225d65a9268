package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
)

// moment is a flag for WHEN, in a form that means the same in the cluster.
type moment string

func (m *moment) Set(typed string) (err error) {
	*m, err = parseMoment(typed, time.Now())
	return err
}

func (m *moment) String() string { return string(*m) }

func (*moment) Type() string { return "WHEN" }

func parseMoment(typed string, now time.Time) (moment, error) {
	portable, err := kubectlapi.Portable(typed, now)
	return moment(portable), err
}

func requireMoment(cmd *cobra.Command, m *moment, name, usage string) {
	cmd.Flags().Var(m, name, usage)
	cobra.CheckErr(cmd.MarkFlagRequired(name))
}

// checkpointRef gives the WHEN that names p exactly.
func checkpointRef(p kubectlapi.Point) string { return fmt.Sprintf("cp:%d", p.Checkpoint) }

// resolve says which checkpoint a moment stands for and how well, and gives the
// WHEN that names just that. An age would move on before the next call. Where the
// node cannot be asked, or refuses, the moment stays as it is for that call to judge.
func (p *plugin) resolve(ctx context.Context, op kubectlapi.Operation, claim string, at moment) moment {
	if w, err := when.Parse(string(at), nil); err != nil || w.IsPresent() || w.Number() != 0 {
		return at
	}
	r, err := p.lookUp(ctx, op, claim, kubectlapi.Query{At: string(at)})
	if err != nil {
		if !apierrors.IsBadRequest(err) {
			p.notef("Cannot tell how far the checkpoint is from %s: %v", at, err)
		}
		return at
	}
	if p.sayUsing(r.Point, r.Distance); r.Archive != "" {
		p.notef("It comes from the archive %s.", r.Archive)
	}
	return moment(checkpointRef(r.Point))
}

// lookUp takes OpResolve or OpRecall. A controller that does not know the second has no archives.
func (c *client) lookUp(ctx context.Context, op kubectlapi.Operation, claim string, q kubectlapi.Query) (kubectlapi.Resolved, error) {
	r, err := kubectlapi.Call[kubectlapi.Resolved](ctx, c, op, claim, q)
	if err != nil && op != kubectlapi.OpResolve && !apierrors.IsServiceUnavailable(err) {
		return c.lookUp(ctx, kubectlapi.OpResolve, claim, q)
	}
	return r, err
}

func (p *printer) sayUsing(point kubectlapi.Point, d when.Distance) {
	p.notef("Using %s%s", formatPoint(point), d.Words(point.Time))
}
