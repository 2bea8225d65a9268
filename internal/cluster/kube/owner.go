package kube

import (
	"context"
	"fmt"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// Owner implements cluster.API.
func (c *Client) Owner(ctx context.Context, volumeName string, volume ids.ID) (o cluster.Owner, _ error) {
	pv, err := c.api.PersistentVolumes().Get(ctx, volumeName, metav1.GetOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		return o, fmt.Errorf("the PersistentVolume %s is %w: %w", volumeName, api.ErrUnavailable, err)
	}
	ref := pv.Spec.ClaimRef
	if ref == nil || pv.Spec.CSI == nil || pv.Spec.CSI.VolumeHandle != volume.String() {
		return o, nil
	}
	o = cluster.Owner{
		Namespace: ref.Namespace, Claim: ref.Name, StorageClass: pv.Spec.StorageClassName,
		AttributesClass: ptr.Deref(pv.Spec.VolumeAttributesClassName, ""), MountOptions: pv.Spec.MountOptions,
	}
	for _, mode := range pv.Spec.AccessModes {
		o.AccessModes = append(o.AccessModes, string(mode))
	}
	switch namespace, err := c.api.Namespaces().Get(ctx, ref.Namespace, metav1.GetOptions{}); {
	case apierrors.IsNotFound(err), apierrors.IsForbidden(err):
	case err != nil:
		return o, fmt.Errorf("the namespace %s is %w: %w", ref.Namespace, api.ErrUnavailable, err)
	// A deletion can be delayed until another namespace has taken the name.
	case !namespace.CreationTimestamp.After(pv.CreationTimestamp.Time):
		o.NamespaceUID = string(namespace.UID)
	}
	return o, nil
}
