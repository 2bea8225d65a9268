package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

const (
	claimKind    = "PersistentVolumeClaim"
	snapshotKind = "VolumeSnapshot"
	atAnnotation = kubectlapi.Group + "/at"
	selectedNode = "volume.kubernetes.io/selected-node"
)

// createdObject is the result of snapshot and restore.
type createdObject struct {
	Kind string `json:"kind"`
	Name string `json:"name"`
	// Time is that of a snapshot's checkpoint.
	Time time.Time `json:"time,omitzero"`
	// WaitsForPod says that a claim is filled only when a pod uses it.
	WaitsForPod bool `json:"waitsForPod,omitempty"`
}

// createOptions is what snapshot and restore are asked for.
type createOptions struct {
	at          moment
	name, class string
	timeout     time.Duration
}

func (opts *createOptions) addFlags(cmd *cobra.Command) {
	cmd.Flags().Var(&opts.at, "at", "the moment to go back to")
	cmd.Flags().DurationVar(&opts.timeout, "timeout", 0, "stop waiting after this long (default: never)")
}

// sourceClaim gives a claim and its node. Another driver would ignore the annotation
// and copy the present, so the claim must be shown to be this one's. That works
// without the aggregated API too, unless its volume was made by hand.
func (p *plugin) sourceClaim(ctx context.Context, claim string) (_ *corev1.PersistentVolumeClaim, node string, _ error) {
	pvc, err := p.api.PersistentVolumeClaims(p.namespace).Get(ctx, claim, metav1.GetOptions{})
	if err != nil {
		return nil, "", err
	}
	if pvc.Status.Phase != corev1.ClaimBound {
		return nil, "", fmt.Errorf("the claim %s is not bound to a volume, so it has no past", claim)
	}
	s, err := p.status(ctx, claim)
	switch driver := provisioner(pvc); {
	case pvc.DeletionTimestamp != nil && (err == nil || driver == kubectlapi.Group):
		return nil, "", p.terminating(pvc, s)
	case err == nil:
		return pvc, s.Node, nil
	case driver == kubectlapi.Group:
		return pvc, pvc.Annotations[selectedNode], nil
	case driver != "":
		return nil, "", fmt.Errorf("the claim %s is a volume of %s, not of %s", claim, driver, kubectlapi.Group)
	}
	return nil, "", err
}

// terminating says how to save a claim that only its pods still hold. Kubernetes
// would wait for ever with a snapshot or a clone of it.
func (p *plugin) terminating(pvc *corev1.PersistentVolumeClaim, s claimStatus) error {
	rescue := fmt.Sprintf("Its volume goes when its last pod does. To prevent that, have an administrator run:\n"+
		`  kubectl patch pv %s -p '{"spec": {"persistentVolumeReclaimPolicy": "Retain"}}'`, pvc.Spec.VolumeName)
	if s.KeepDeleted > 0 {
		rescue = fmt.Sprintf("Once its last pod is gone, its volume is kept for %v while its node has room. Then run:\n  kubectl nilfs undelete %s%s",
			time.Duration(s.KeepDeleted)*time.Second, pvc.Name, p.connectionFlags)
	}
	return fmt.Errorf("the claim %s is being deleted, and Kubernetes makes no snapshot or copy of such a claim\n%s\n"+
		"While a pod still has it, this copies its files:\n  kubectl nilfs cp %[1]s:/ DIR --at now%[3]s", pvc.Name, rescue, p.connectionFlags)
}
