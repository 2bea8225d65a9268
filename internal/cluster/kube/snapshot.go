package kube

import (
	"context"
	"fmt"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

const (
	bindCompleted = "pv.kubernetes.io/bind-completed"
	veleroRestore = "velero.io/restore-name"
)

// VolumeSnapshot implements cluster.API.
func (c *Client) VolumeSnapshot(ctx context.Context, namespace, name, snapshotName string) (cluster.Object, error) {
	snapshot, err := c.api.VolumeSnapshots(namespace).Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return goneOrUnavailable("VolumeSnapshot", namespace, name, err)
	}
	o, claim := objectOf(snapshot.ObjectMeta, snapshotName), snapshot.Spec.Source.PersistentVolumeClaimName
	// Only a claim gets this annotation from Kubernetes.
	if _, copied := o.Annotations[bindCompleted]; copied && claim != nil {
		pvc, err := c.api.PersistentVolumeClaims(namespace).Get(ctx, *claim, metav1.GetOptions{})
		if err != nil && !apierrors.IsNotFound(err) {
			return goneOrUnavailable("claim", namespace, *claim, err)
		}
		o.Inherited = pvc.Annotations
	}
	return o, nil
}

// VolumeGroupSnapshot implements cluster.API.
func (c *Client) VolumeGroupSnapshot(ctx context.Context, namespace, name, groupName string) (cluster.Object, error) {
	group, err := c.api.VolumeGroupSnapshots(namespace).Get(ctx, name, metav1.GetOptions{})
	if err != nil {
		return goneOrUnavailable("VolumeGroupSnapshot", namespace, name, err)
	}
	return objectOf(group.ObjectMeta, groupName), nil
}

// goneOrUnavailable gives the answer about an object whose Get failed with err.
func goneOrUnavailable(kind, namespace, name string, err error) (cluster.Object, error) {
	if apierrors.IsNotFound(err) {
		return cluster.Object{Gone: true}, nil
	}
	return cluster.Object{}, fmt.Errorf("%s %s/%s is %w: %w", kind, namespace, name, api.ErrUnavailable, err)
}

// objectOf takes an object for a later one of the same name unless the sidecar
// has made the request's name from its UID.
func objectOf(meta metav1.ObjectMeta, requestName string) cluster.Object {
	if meta.UID == "" || !strings.HasSuffix(requestName, string(meta.UID)) {
		return cluster.Object{Gone: true}
	}
	_, restored := meta.Labels[veleroRestore]
	return cluster.Object{UID: string(meta.UID), Created: meta.CreationTimestamp.Time, Annotations: meta.Annotations, Restored: restored}
}
