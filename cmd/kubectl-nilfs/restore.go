package main

import (
	"context"
	"fmt"
	"io"
	"maps"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func (p *plugin) restoreCommand() *cobra.Command {
	var opts createOptions
	cmd := &cobra.Command{
		Use:   "restore PVC --at WHEN --to NEW",
		Short: "Make a new claim from a past moment, on the same node",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.restore(cmd.Context(), claimName(args[0]), opts)
		},
	}
	opts.addFlags(cmd)
	cmd.Flags().StringVar(&opts.name, "to", "", "the name of the `NEW` claim")
	cobra.CheckErr(cmd.MarkFlagRequired("to"))
	return cmd
}

func (p *plugin) restore(ctx context.Context, claim string, opts createOptions) error {
	source, node, err := p.sourceClaim(ctx, claim)
	if err != nil {
		return err
	}
	opts.at = p.resolve(ctx, claim, opts.at)
	pvc, err := p.api.PersistentVolumeClaims(p.namespace).Create(ctx, cloneClaim(source, node, opts), metav1.CreateOptions{})
	if err != nil {
		return err
	}
	if err := p.waitForBound(ctx, pvc, opts.timeout); err != nil {
		return err
	}
	return p.show(createdObject{Kind: claimKind, Name: pvc.Name}, func(w io.Writer) {
		fmt.Fprintf(w, "pvc/%s is restored from %s, and ready for a pod.\n", pvc.Name, claim)
	})
}

func cloneClaim(source *corev1.PersistentVolumeClaim, node string, opts createOptions) *corev1.PersistentVolumeClaim {
	size := maps.Clone(source.Spec.Resources.Requests)
	if actual := source.Status.Capacity.Storage(); actual.Cmp(*size.Storage()) > 0 {
		size = corev1.ResourceList{corev1.ResourceStorage: *actual}
	}
	pvc := &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Name: opts.name, Annotations: map[string]string{atAnnotation: string(opts.at)}},
		Spec: corev1.PersistentVolumeClaimSpec{
			StorageClassName: source.Spec.StorageClassName, AccessModes: source.Spec.AccessModes, VolumeMode: source.Spec.VolumeMode,
			Resources:  corev1.VolumeResourceRequirements{Requests: size},
			DataSource: &corev1.TypedLocalObjectReference{Kind: claimKind, Name: source.Name},
		},
	}
	// WaitForFirstConsumer would put the copy off until a pod came, and the moment
	// may have left the history by then.
	if node != "" {
		pvc.Annotations[selectedNode] = node
	}
	return pvc
}
