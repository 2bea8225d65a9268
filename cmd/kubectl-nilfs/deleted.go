package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// undeleteTimeout is for the provisioner, which removes a PersistentVolume a moment after its volume.
const undeleteTimeout = time.Minute

func (p *plugin) deletedCommand() *cobra.Command {
	var everywhere bool
	cmd := &cobra.Command{
		Use:   "deleted",
		Short: "List the deleted claims that can be brought back",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			op := kubectlapi.OpDeleted
			if everywhere {
				op = kubectlapi.OpDeletedEverywhere
			}
			d, err := kubectlapi.Call[kubectlapi.Deleted](cmd.Context(), p.client, op, kubectlapi.AnyClaim, kubectlapi.Query{})
			if err != nil {
				return err
			}
			if len(d.Claims)+len(d.Unreachable) == 0 {
				p.notef("No deleted claim is kept. That takes the parameter keepDeleted, and room on the claim's node.")
			}
			return errors.Join(p.show(d, func(w io.Writer) { deletedTable(w, d.Claims, everywhere) }), incomplete(d))
		},
	}
	cmd.Flags().BoolVarP(&everywhere, "all-namespaces", "A", false, "list those of all namespaces, and of namespaces that are gone")
	return cmd
}

func incomplete(d kubectlapi.Deleted) error {
	if len(d.Unreachable) == 0 {
		return nil
	}
	return fmt.Errorf("there may be more on nodes that lack a disk or do not answer: %s", strings.Join(d.Unreachable, ", "))
}

func deletedTable(w io.Writer, claims []kubectlapi.DeletedClaim, everywhere bool) {
	for i, c := range claims {
		header, row := "", ""
		if everywhere {
			header, row = "NAMESPACE\tNAMESPACE UID\t", c.Namespace+"\t"+cmp.Or(c.NamespaceUID, "unknown")+"\t"
		}
		if i == 0 {
			fmt.Fprintln(w, header+"NAME\tSIZE\tDELETED\tKEPT UNTIL\tVOLUME")
		}
		until := formatTime(c.Until)
		if c.SetAside {
			until = "set aside by a failover"
		}
		fmt.Fprintf(w, "%s%s\t%s\t%s ago\t%s\t%s\n", row, c.Name, display.Bytes(c.Size), formatAge(c.Deleted), until, c.Volume)
	}
}

func (p *plugin) undeleteCommand() *cobra.Command {
	var to, volume string
	cmd := &cobra.Command{
		Use:   "undelete CLAIM [--to NEW]",
		Short: "Bring a deleted claim back, with its history and snapshots",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			old, err := p.findDeleted(cmd.Context(), claimName(args[0]), volume)
			if err != nil {
				return err
			}
			return p.undelete(cmd.Context(), old, cmp.Or(to, old.Name))
		},
	}
	cmd.Flags().StringVar(&to, "to", "", "the name of the `NEW` claim (default: the old one)")
	cmd.Flags().StringVar(&volume, "volume", "", "the `ID` of the volume, where several deleted claims had that name")
	return cmd
}

func (p *plugin) findDeleted(ctx context.Context, claim, volume string) (none kubectlapi.DeletedClaim, _ error) {
	d, err := kubectlapi.Call[kubectlapi.Deleted](ctx, p.client, kubectlapi.OpDeleted, claim, kubectlapi.Query{})
	if err != nil {
		return none, err
	}
	found := slices.DeleteFunc(d.Claims, func(c kubectlapi.DeletedClaim) bool { return volume != "" && c.Volume != volume })
	switch {
	case len(found) == 0:
		return none, errors.Join(fmt.Errorf("no deleted claim %s of the namespace %s is kept; one that is Terminating is not deleted until its pods are gone", claim, p.namespace), incomplete(d))
	case len(found) > 1:
		// A StatefulSet makes a new, empty claim of the same name, so the newest is seldom the right one.
		return none, fmt.Errorf("%d deleted claims had the name %s: choose one of `kubectl nilfs deleted` with --volume", len(found), claim)
	case volume == "" && len(d.Unreachable) > 0:
		return none, fmt.Errorf("%w; to take the one that was found, add --volume %s", incomplete(d), found[0].Volume)
	}
	return found[0], nil
}

func claimLike(old kubectlapi.DeletedClaim, name string) *corev1.PersistentVolumeClaim {
	pvc := &corev1.PersistentVolumeClaim{ObjectMeta: metav1.ObjectMeta{Name: name}}
	pvc.Spec.StorageClassName = &old.StorageClass
	pvc.Spec.Resources.Requests = corev1.ResourceList{corev1.ResourceStorage: *resource.NewQuantity(old.Size, resource.BinarySI)}
	for _, mode := range old.AccessModes {
		pvc.Spec.AccessModes = append(pvc.Spec.AccessModes, corev1.PersistentVolumeAccessMode(mode))
	}
	if old.Block {
		pvc.Spec.VolumeMode = new(corev1.PersistentVolumeBlock)
	}
	if old.AttributesClass != "" {
		pvc.Spec.VolumeAttributesClassName = &old.AttributesClass
	}
	return pvc
}

func (p *plugin) undelete(ctx context.Context, old kubectlapi.DeletedClaim, name string) error {
	id, err := ids.Parse(ids.Volume, old.Volume)
	if err != nil {
		return err
	}
	claims, pvc := p.api.PersistentVolumeClaims(p.namespace), claimLike(old, name)
	// With a volume's name the claim waits for that, and is never provisioned.
	pvc.Spec.VolumeName = kubectlapi.UndeletedPrefix(id.Key) + strings.ToLower(rand.Text()[:8])
	pvc, err = claims.Create(ctx, pvc, metav1.CreateOptions{})
	if apierrors.IsAlreadyExists(err) {
		// An earlier try may have left it.
		if pvc, err = claims.Get(ctx, name, metav1.GetOptions{}); err == nil && !strings.HasPrefix(pvc.Spec.VolumeName, kubectlapi.UndeletedPrefix(id.Key)) {
			err = fmt.Errorf("there is another claim %s by now: bring the old one back under a new name with --to, or delete that one first", name)
		}
	}
	if err != nil {
		return err
	}
	if err := p.bindDeleted(ctx, pvc, old); err != nil {
		return err
	}
	for pvc.Status.Phase != corev1.ClaimBound {
		if err = waitPollInterval(ctx); err == nil {
			pvc, err = claims.Get(ctx, name, metav1.GetOptions{})
		}
		if err != nil {
			return fmt.Errorf("the volume is back, but pvc/%s is not bound to it yet: %w", name, err)
		}
	}
	return p.show(createdObject{Kind: claimKind, Name: name}, func(w io.Writer) {
		fmt.Fprintf(w, "pvc/%s is back on %s, with its history, and ready for a pod.\n", name, old.Node)
	})
}

// bindDeleted removes the new claim again if the controller refuses it.
func (p *plugin) bindDeleted(ctx context.Context, pvc *corev1.PersistentVolumeClaim, old kubectlapi.DeletedClaim) error {
	for start := time.Now(); ; {
		_, err := kubectlapi.Call[kubectlapi.Undeleted](ctx, p.client, kubectlapi.OpUndelete, pvc.Name, kubectlapi.Query{Volume: old.Volume})
		switch {
		case err == nil:
			return nil
		case apierrors.IsForbidden(err) || apierrors.IsBadRequest(err) || apierrors.IsNotFound(err):
			options := metav1.NewPreconditionDeleteOptions(string(pvc.UID))
			return errors.Join(err, p.api.PersistentVolumeClaims(p.namespace).Delete(ctx, pvc.Name, *options))
		case time.Since(start) > undeleteTimeout || waitPollInterval(ctx) != nil:
			return fmt.Errorf("%w\nNothing is lost, and pvc/%s waits for its volume. Run the same command again", err, pvc.Name)
		}
	}
}
