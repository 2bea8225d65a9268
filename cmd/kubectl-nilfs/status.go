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
	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// statusCalls is how many claims are asked about at once.
const statusCalls = 8

type claimStatus struct {
	Namespace string `json:"namespace"`
	Claim     string `json:"claim"`
	kubectlapi.Status
}

func (p *plugin) statusCommand() *cobra.Command {
	var everywhere bool
	cmd := &cobra.Command{
		Use:   "status [PVC]",
		Short: "Show where claims are, what they hold, how far back they go, and any trouble",
		Args: func(cmd *cobra.Command, args []string) error {
			if everywhere && len(args) > 0 {
				return errors.New("give either a claim or --all-namespaces")
			}
			return cobra.MaximumNArgs(1)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return p.statusOfAll(cmd.Context(), everywhere)
			}
			s, err := p.status(cmd.Context(), claimName(args[0]))
			if err != nil {
				return err
			}
			return p.show(s, func(w io.Writer) { statusTable(w, false, s) })
		},
	}
	cmd.Flags().BoolVarP(&everywhere, "all-namespaces", "A", false, "show the claims of all namespaces")
	return cmd
}

func (c *client) status(ctx context.Context, claim string) (claimStatus, error) {
	s, err := kubectlapi.Call[kubectlapi.Status](ctx, c, kubectlapi.OpStatus, claim, kubectlapi.Query{})
	return claimStatus{c.namespace, claim, s}, err
}

// claims lists the bound claims that may be the driver's. Of a volume that was made by hand, only the controller can tell.
func (c *client) claims(ctx context.Context, everywhere bool) ([]corev1.PersistentVolumeClaim, error) {
	namespace := c.namespace
	if everywhere {
		namespace = metav1.NamespaceAll
	}
	list, err := c.api.PersistentVolumeClaims(namespace).List(ctx, metav1.ListOptions{})
	return slices.DeleteFunc(list.Items, func(pvc corev1.PersistentVolumeClaim) bool {
		driver := provisioner(&pvc)
		return pvc.Status.Phase != corev1.ClaimBound || driver != "" && driver != kubectlapi.Group
	}), err
}

// statusOfAll shows what it can, so that one node that is down hides no other.
func (p *plugin) statusOfAll(ctx context.Context, everywhere bool) error {
	claims, err := p.claims(ctx, everywhere)
	if err != nil {
		return err
	}
	all, failures := make([]claimStatus, len(claims)), make([]error, len(claims))
	var calls errgroup.Group
	calls.SetLimit(statusCalls)
	for i, pvc := range claims {
		calls.Go(func() error {
			if s, err := p.within(cmp.Or(pvc.Namespace, p.namespace)).status(ctx, pvc.Name); err == nil {
				all[i] = s
			} else if !apierrors.IsBadRequest(err) {
				failures[i] = fmt.Errorf("%s: %w", s.name(everywhere), err)
			}
			return nil
		})
	}
	_ = calls.Wait() // each has kept its own error
	all, err = slices.DeleteFunc(all, func(s claimStatus) bool { return s.Claim == "" }), errors.Join(failures...)
	if len(all) == 0 && err == nil && everywhere {
		p.notef("There is no bound claim of %s.", kubectlapi.Group)
	} else if len(all) == 0 && err == nil {
		p.notef("The namespace %s has no bound claim of %s.", p.namespace, kubectlapi.Group)
	}
	return errors.Join(err, p.show(all, func(w io.Writer) { statusTable(w, everywhere, all...) }))
}

func (s claimStatus) name(withNamespace bool) string {
	if withNamespace {
		return s.Namespace + "/" + s.Claim
	}
	return s.Claim
}

// optionalColumn is in a table only if some claim needs it.
type optionalColumn struct {
	header string
	needed func(claimStatus) bool
	cell   func(claimStatus) string
}

var optionalColumns = []optionalColumn{
	{"ARCHIVE LAG", func(s claimStatus) bool { return s.Archive != nil }, func(s claimStatus) string { return archiveLag(s.Archive) }},
	{"STANDBY LAG", func(s claimStatus) bool { return s.Standby != nil }, func(s claimStatus) string { return standbyLag(s.Standby) }},
	{"POOL", func(s claimStatus) bool { return s.Pool != "" }, func(s claimStatus) string { return cmp.Or(s.Pool, "default") }},
	{"TROUBLE", func(s claimStatus) bool { return len(s.Troubles) > 0 }, func(s claimStatus) string { return reasons(s.Troubles) }},
}

func reasons(troubles []kubectlapi.Trouble) string {
	var all []string
	for _, t := range troubles {
		all = append(all, t.Reason)
	}
	return cmp.Or(strings.Join(all, ","), "-")
}

func statusTable(w io.Writer, everywhere bool, all ...claimStatus) {
	columns := slices.DeleteFunc(slices.Clone(optionalColumns), func(c optionalColumn) bool { return !slices.ContainsFunc(all, c.needed) })
	var notes []string
	for i, s := range all {
		header, row := "NAME\tNODE\tBACKEND\tSIZE\tLIVE\tSNAPSHOTS\tHISTORY\tBORROWED\tBACK TO", fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s (%s ago)",
			s.Claim, s.Node, s.Backend, display.Bytes(s.Size), display.Bytes(s.Live), display.Bytes(s.Snapshots), display.Bytes(s.History),
			display.Bytes(s.Borrowed+s.Charged), formatTime(s.covered()), formatAge(s.covered()))
		if everywhere {
			header, row = "NAMESPACE\t"+header, s.Namespace+"\t"+row
		}
		for _, c := range columns {
			header, row = header+"\t"+c.header, row+"\t"+c.cell(s)
		}
		if i == 0 {
			fmt.Fprintln(w, header)
		}
		fmt.Fprintln(w, row)
		for _, note := range s.notes() {
			notes = append(notes, s.name(everywhere)+": "+note)
		}
	}
	if len(notes) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(notes, "\n"))
	}
}

// covered allows for an older node, which knows of no gaps.
func (s claimStatus) covered() time.Time { return cmp.Or(s.Covered, s.Oldest) }

func (s claimStatus) notes() []string {
	notes := s.Warnings()
	if s.covered().After(s.Oldest) {
		notes = append(notes, fmt.Sprintf("before that, history has gaps. Single states go back to %s, and `history --all` lists them.", formatTime(s.Oldest)))
	}
	if s.NoLoan != "" && s.Charged == 0 { // a charge is among the troubles
		notes = append(notes, s.NoLoan+".")
	}
	return notes
}

func archiveLag(a *kubectlapi.ArchiveStatus) string {
	switch {
	case a == nil:
		return "no archive"
	case a.Current.IsZero():
		return "no copy yet"
	}
	return formatLag(a.Lag)
}

func standbyLag(s *kubectlapi.StandbyStatus) string {
	switch {
	case s == nil:
		return "no standby"
	case s.Current.IsZero():
		return "no copy yet"
	}
	return fmt.Sprintf("%s on %s", formatLag(s.Lag), s.Node)
}
