package kube

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// VolumeSnapshot implements cluster.API.
func (c *Client) VolumeSnapshot(ctx context.Context, namespace, name, snapshotName string) (cluster.Object, error) {
	return c.snapshotObject(ctx, "snapshot.storage.k8s.io/v1", "VolumeSnapshot", namespace, name, snapshotName)
}

// VolumeGroupSnapshot implements cluster.API.
func (c *Client) VolumeGroupSnapshot(ctx context.Context, namespace, name, groupName string) (cluster.Object, error) {
	return c.snapshotObject(ctx, "groupsnapshot.storage.k8s.io/v1", "VolumeGroupSnapshot", namespace, name, groupName)
}

// snapshotObject needs only the metadata, and so none of the snapshot API's types.
func (c *Client) snapshotObject(ctx context.Context, api, kind, namespace, name, requestName string) (cluster.Object, error) {
	result := c.rest.Get().AbsPath("/apis", api).Namespace(namespace).Resource(strings.ToLower(kind)+"s").Name(name).
		SetHeader("Accept", "application/json").Do(ctx)
	var snapshot metav1.PartialObjectMetadata
	body, _ := result.Raw()
	err := result.Error() // unlike Raw's, it has the server's own words
	if err == nil {
		err = json.Unmarshal(body, &snapshot)
	}
	switch {
	case apierrors.IsNotFound(err):
		return cluster.Object{Gone: true}, nil
	case err != nil:
		return cluster.Object{}, fmt.Errorf("%s %s/%s is %w: %w", kind, namespace, name, cluster.ErrUnavailable, err)
	}
	return objectOf(snapshot.ObjectMeta, requestName), nil
}

// objectOf takes an object for a later one of the same name unless the sidecar
// has made the request's name from its UID.
func objectOf(meta metav1.ObjectMeta, requestName string) cluster.Object {
	if meta.UID == "" || !strings.HasSuffix(requestName, string(meta.UID)) {
		return cluster.Object{Gone: true}
	}
	return cluster.Object{Created: meta.CreationTimestamp.Time, Annotations: meta.Annotations}
}
