package main

import (
	"context"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/cli-runtime/pkg/genericclioptions"

	"github.com/nilfs-csi/nilfs-csi/internal/cli"
)

const (
	// completerName is the program that kubectl asks for this plugin's completions.
	completerName = "kubectl_complete-nilfs"
	// completionTimeout is how long a key press may wait for the API server.
	completionTimeout = 5 * time.Second
)

// arguments lets a link named completerName serve as that program.
func arguments(argv []string) []string {
	if strings.TrimSuffix(filepath.Base(argv[0]), ".exe") == completerName {
		return slices.Concat([]string{cobra.ShellCompRequestCmd}, argv[1:])
	}
	return argv[1:]
}

func addCompletion(root *cobra.Command, flags *genericclioptions.ConfigFlags) {
	claims := func(suffix string, directive cobra.ShellCompDirective) cobra.CompletionFunc {
		return func(cmd *cobra.Command, _ []string, prefix string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
			ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
			defer cancel()
			list := new(corev1.PersistentVolumeClaimList)
			if c, err := newClient(flags); err == nil {
				list, _ = c.api.PersistentVolumeClaims(c.namespace).List(ctx, metav1.ListOptions{}) // or offer none
			}
			for _, claim := range list.Items {
				if strings.HasPrefix(claim.Name, prefix) {
					names = append(names, claim.Name+suffix)
				}
			}
			return names, directive | cobra.ShellCompDirectiveNoFileComp
		}
	}
	cli.Completers{
		"PVC": claims("", 0), "PVC:PATH": claims(":", cobra.ShellCompDirectiveNoSpace), "DEST": cli.Files, "FILE": cli.Files,
	}.Attach(root)
	_ = root.RegisterFlagCompletionFunc("output", cli.Words("json")) // the flag exists
}
