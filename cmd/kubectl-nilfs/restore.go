package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

func (p *plugin) restoreCommand() *cobra.Command {
	var opts createOptions
	var archive, node string
	cmd := &cobra.Command{
		Use:   "restore PVC --at WHEN --to NEW",
		Short: "Make a new claim from a past moment",
		Long: `Make a new claim from a past moment, on the same node. A moment that has left the
claim's history is taken from its archive, if it has one.

For a claim or a node that is gone:
  kubectl nilfs restore --from-archive NAME --to NEW [--at WHEN] [--node NODE] [--class CLASS]
` + archiveNameHelp,
		Args: func(cmd *cobra.Command, args []string) error {
			switch {
			case archive != "" && len(args) > 0:
				return errors.New("give either a claim or --from-archive")
			case archive != "":
				return nil
			case node != "" || opts.class != "":
				return errors.New("--node and --class go with --from-archive")
			}
			return errors.Join(cobra.ExactArgs(1)(cmd, args), cmd.MarkFlagRequired("at"))
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if archive != "" {
				return p.restoreArchive(cmd.Context(), archive, node, opts)
			}
			return p.restore(cmd.Context(), claimName(args[0]), opts)
		},
	}
	opts.addFlags(cmd)
	cmd.Flags().StringVar(&opts.name, "to", "", "the name of the `NEW` claim")
	cmd.Flags().StringVar(&archive, "from-archive", "", "restore the archive of this `NAME`, by default its newest moment")
	cmd.Flags().StringVar(&node, "node", "", "the `NODE` for that (default: the one of its first pod)")
	cmd.Flags().StringVar(&opts.class, "class", "", "the storage `CLASS` for that (default: the classes that the claim had)")
	cobra.CheckErr(cmd.MarkFlagRequired("to"))
	return cmd
}

func (p *plugin) restore(ctx context.Context, claim string, opts createOptions) error {
	source, node, err := p.sourceClaim(ctx, claim)
	if apierrors.IsNotFound(err) {
		return fmt.Errorf("%w\nIf it was deleted, see kubectl nilfs deleted, and kubectl nilfs archives", err)
	} else if err != nil {
		return err
	}
	opts.at = p.resolve(ctx, kubectlapi.OpRecall, claim, opts.at)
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
