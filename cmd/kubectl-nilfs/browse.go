package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/browse"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// restoreTimeout is how long the page waits for a new claim, which goes on filling without it.
const restoreTimeout = 30 * time.Second

func (p *plugin) browseCommand() *cobra.Command {
	var flags browse.Flags
	var claims browsedClaims
	cmd := &cobra.Command{
		Use:   "browse [PVC]",
		Short: "Find a moment and get files back, on a page in the browser",
		Long:  "Find a moment and get files back, on a page in the browser.\nThe page is served from this machine, and can do what your own rights allow.",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if claims.client = p.client; len(args) > 0 {
				claims.first = claimName(args[0])
			}
			return flags.Run(cmd, claims)
		},
	}
	flags.AddTo(cmd)
	cmd.Flags().BoolVarP(&claims.everywhere, "all-namespaces", "A", false, "offer the claims of all namespaces")
	return cmd
}

// browsedClaims is a browse.Source. It names a claim of another namespace NAMESPACE/NAME.
type browsedClaims struct {
	client     *client
	first      string
	everywhere bool
}

func (b browsedClaims) find(claim string) (_ *client, name string) {
	if namespace, name, ok := strings.Cut(claim, "/"); ok {
		return b.client.within(namespace), name
	}
	return b.client, claim
}

func (b browsedClaims) Claims(ctx context.Context) (names []string, _ error) {
	claims, err := b.client.claims(ctx, b.everywhere)
	if b.first != "" {
		names, err = []string{b.first}, nil // a Role may grant one claim, and no list
	}
	for _, pvc := range claims {
		if name := strings.TrimPrefix(cmp.Or(pvc.Namespace, b.client.namespace)+"/"+pvc.Name, b.client.namespace+"/"); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names, err
}

func (b browsedClaims) Open(ctx context.Context, op kubectlapi.Operation, claim string, q kubectlapi.Query) (io.ReadCloser, error) {
	c, name := b.find(claim)
	return c.Open(ctx, op, name, q)
}

func (b browsedClaims) SnapshotNames(ctx context.Context, claim string) map[string]string {
	c, _ := b.find(claim)
	return c.snapshotNames(ctx)
}

func (b browsedClaims) Restore(ctx context.Context, claim string, q kubectlapi.Query, to string) (string, error) {
	c, name := b.find(claim)
	r, err := c.lookUp(ctx, kubectlapi.OpRecall, name, kubectlapi.Query{At: q.At})
	if err != nil {
		return "", err
	} else if q.Volume != "" && r.Volume != q.Volume {
		return "", errors.New("the claim has another volume by now")
	}
	var said bytes.Buffer
	p := plugin{c, printer{out: &said, errOut: &said}}
	if err := p.restore(ctx, name, createOptions{at: moment(q.At), name: to, timeout: restoreTimeout}); errors.Is(err, context.DeadlineExceeded) {
		p.notef("It is not ready yet. To follow it: kubectl describe pvc %s%s", to, c.connectionFlags)
	} else if err != nil {
		return "", fmt.Errorf("%s%w", &said, err)
	}
	return said.String(), nil
}

func (b browsedClaims) Commands(claim string, q kubectlapi.Query, to string) browse.Commands {
	c, name := b.find(claim)
	if q.Path == "." {
		q.Path = "/"
	}
	path, at := display.ShellQuote(name+":"+q.Path), " --at "+display.ShellQuote(q.At)
	return browse.Commands{
		Download: "kubectl nilfs cp " + path + " ." + at + c.connectionFlags,
		Undo:     "kubectl nilfs undo " + path + browse.UndoFlags(q) + c.connectionFlags,
		Restore:  "kubectl nilfs restore " + display.ShellQuote(name) + at + " --to " + display.ShellQuote(cmp.Or(to, "NEW")) + c.connectionFlags,
	}
}
