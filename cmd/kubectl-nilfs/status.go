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
	"k8s.io/apimachinery/pkg/util/duration"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

type claimStatus struct {
	Claim string `json:"claim"`
	kubectlapi.Status
}

func (p *plugin) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status [PVC]",
		Short: "Show where claims are, what they hold and how far back they go",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return p.statusOfAll(cmd.Context())
			}
			s, err := p.status(cmd.Context(), claimName(args[0]))
			if err != nil {
				return err
			}
			return p.show(s, func(w io.Writer) { statusTable(w, s) })
		},
	}
}

func (p *plugin) status(ctx context.Context, claim string) (claimStatus, error) {
	s, err := call[kubectlapi.Status](ctx, p.client, kubectlapi.OpStatus, claim, kubectlapi.Query{})
	return claimStatus{claim, s}, err
}

// statusOfAll shows what it can, so that one node that is down hides no other.
func (p *plugin) statusOfAll(ctx context.Context) error {
	claims, err := p.api.PersistentVolumeClaims(p.namespace).List(ctx, metav1.ListOptions{})
	if err != nil {
		return err
	}
	all := []claimStatus{}
	var failures []error
	for _, pvc := range claims.Items {
		if driver := provisioner(&pvc); pvc.Status.Phase != corev1.ClaimBound || driver != "" && driver != kubectlapi.Group {
			continue
		}
		// Of a volume that was made by hand, only the controller can tell whose it is.
		if s, err := p.status(ctx, pvc.Name); err == nil {
			all = append(all, s)
		} else if !apierrors.IsBadRequest(err) {
			failures = append(failures, fmt.Errorf("%s: %w", pvc.Name, err))
		}
	}
	if len(all)+len(failures) == 0 {
		p.notef("The namespace %s has no bound claim of %s.", p.namespace, kubectlapi.Group)
	}
	return errors.Join(append(failures, p.show(all, func(w io.Writer) { statusTable(w, all...) }))...)
}

func statusTable(w io.Writer, all ...claimStatus) {
	var notes []string
	header := "NAME\tNODE\tBACKEND\tSIZE\tLIVE\tSNAPSHOTS\tHISTORY\tBORROWED\tBACK TO"
	archived := slices.ContainsFunc(all, func(s claimStatus) bool { return s.Archive != nil })
	if archived {
		header += "\tARCHIVE LAG"
	}
	replicated := slices.ContainsFunc(all, func(s claimStatus) bool { return s.Standby != nil })
	if replicated {
		header += "\tSTANDBY LAG"
	}
	pooled := slices.ContainsFunc(all, func(s claimStatus) bool { return s.Pool != "" })
	if pooled {
		header += "\tPOOL"
	}
	for i, s := range all {
		if i == 0 {
			fmt.Fprintln(w, header)
		}
		covered := cmp.Or(s.Covered, s.Oldest) // an older node knows of no gaps
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s (%s ago)", s.Claim, s.Node, s.Backend, display.Bytes(s.Size), display.Bytes(s.Live),
			display.Bytes(s.Snapshots), display.Bytes(s.History), display.Bytes(s.Borrowed+s.Charged), formatTime(covered), formatAge(covered))
		if archived {
			fmt.Fprint(w, "\t", archiveLag(s.Archive))
		}
		if replicated {
			fmt.Fprint(w, "\t", standbyLag(s.Standby))
		}
		if s.Standby != nil && s.Standby.Trouble != "" {
			notes = append(notes, s.Claim+": "+s.Standby.Trouble)
		}
		if pooled {
			fmt.Fprint(w, "\t", cmp.Or(s.Pool, "default"))
		}
		if fmt.Fprintln(w); s.Archive != nil && s.Archive.Trouble != "" {
			notes = append(notes, s.Claim+": "+s.Archive.Trouble)
		}
		if covered.After(s.Oldest) {
			notes = append(notes, fmt.Sprintf("%s: before that, history has gaps. Single states go back to %s, and `history --all` lists them.", s.Claim, formatTime(s.Oldest)))
		}
		if s.NoLoan != "" {
			notes = append(notes, fmt.Sprintf("%s: %s.", s.Claim, s.NoLoan))
		}
	}
	if len(notes) > 0 {
		fmt.Fprintf(w, "\n%s\n", strings.Join(notes, "\n"))
	}
}

func archiveLag(a *kubectlapi.ArchiveStatus) string {
	switch {
	case a == nil:
		return "no archive"
	case a.Current.IsZero():
		return "no copy yet"
	}
	return duration.HumanDuration(time.Duration(a.Lag) * time.Second)
}

func standbyLag(s *kubectlapi.StandbyStatus) string {
	switch {
	case s == nil:
		return "no standby"
	case s.Current.IsZero():
		return "no copy yet"
	}
	return fmt.Sprintf("%s on %s", duration.HumanDuration(time.Duration(s.Lag)*time.Second), s.Node)
}
