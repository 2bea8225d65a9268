package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/installation"
)

func (p *plugin) doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Check the installation, and say how to mend what is wrong",
		Long:  "Check the installation, and say how to mend what is wrong. It changes nothing, and fails if any check does.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			findings, err := installation.Check(cmd.Context(), p.api, p.client)
			if err != nil {
				return err
			}
			failed := 0
			for _, f := range findings {
				if f.Verdict == kubectlapi.Failed {
					failed++
				}
			}
			if err := p.show(findings, func(w io.Writer) { findingList(w, findings) }); err != nil || failed == 0 {
				return err
			}
			return fmt.Errorf("%s failed", display.Count(failed, "check"))
		},
	}
}

func findingList(w io.Writer, findings []kubectlapi.Finding) {
	for _, f := range findings {
		fmt.Fprintf(w, "%s\t%s: %s\n", f.Verdict, f.Subject, strings.Join(strings.Fields(f.Message), " "))
		if f.Remedy != "" {
			fmt.Fprintf(w, "\t  To mend: %s\n", f.Remedy)
		}
	}
}
