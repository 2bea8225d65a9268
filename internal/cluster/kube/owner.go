package kube

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// Owner implements cluster.API.
func (c *Client) Owner(ctx context.Context, volumeName string, volume ids.ID) (o cluster.Owner, _ error) {
	pv, err := c.persistentVolume(ctx, volumeName, volume)
	if err != nil {
		return o, fmt.Errorf("the PersistentVolume %s is %w: %w", volumeName, api.ErrUnavailable, err)
	}
	ref := pv.Spec.ClaimRef
	if ref == nil {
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
	case pv.Status.Phase == corev1.VolumeBound, !namespace.CreationTimestamp.After(pv.CreationTimestamp.Time):
		o.NamespaceUID = string(namespace.UID)
	}
	return o, nil
}

// persistentVolume gives the zero one if there is none.
func (c *Client) persistentVolume(ctx context.Context, name string, volume ids.ID) (none corev1.PersistentVolume, _ error) {
	has := func(pv corev1.PersistentVolume) bool {
		return pv.Spec.CSI != nil && pv.Spec.CSI.VolumeHandle == volume.String()
	}
	switch pv, err := c.api.PersistentVolumes().Get(ctx, name, metav1.GetOptions{}); {
	case err != nil && !apierrors.IsNotFound(err):
		return none, err
	case has(*pv):
		return *pv, nil
	case c.config.Host != "":
		return none, nil
	}
	// An administrator may have made another. The API server's cache is fresh enough for that.
	all, err := c.api.PersistentVolumes().List(ctx, metav1.ListOptions{ResourceVersion: "0"})
	if i := slices.IndexFunc(all.Items, has); i >= 0 {
		return all.Items[i], nil
	}
	return none, err
}

// Entitlements implements cluster.API.
func (c *Client) Entitlements(ctx context.Context, name string) ([]string, error) {
	namespace, err := c.api.Namespaces().Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return nil, fmt.Errorf("the namespace %s is %w: %w", name, api.ErrUnavailable, err)
	}
	return kubectlapi.Entitlements(string(namespace.UID), namespace.Annotations), nil
}
