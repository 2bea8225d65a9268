package kube

import (
	"context"
	"time"

	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
)

const eventTimeout = 20 * time.Second

// Warn implements cluster.API. The PersistentVolume says whose the volume is
// now, and has the UID by which kubectl finds a claim's Events.
func (c *Client) Warn(ctx context.Context, w cluster.Warning) error {
	if w.VolumeName == "" {
		// As the kubelet does, since kubectl also looks for a node's Events under its name as UID.
		c.recorder.Event(&corev1.ObjectReference{APIVersion: "v1", Kind: "Node", Name: w.Node, UID: types.UID(w.Node)}, corev1.EventTypeWarning, w.Reason, w.Message)
		return nil
	}
	pv, err := c.eventAPI.PersistentVolumes().Get(ctx, w.VolumeName, metav1.GetOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		return err
	}
	if ref := pv.Spec.ClaimRef; ref != nil && pv.Spec.CSI != nil && pv.Spec.CSI.VolumeHandle == w.Volume.String() {
		claim := &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: ref.Namespace, Name: ref.Name, UID: ref.UID}
		c.recorder.Event(claim, corev1.EventTypeWarning, w.Reason, w.Message)
	}
	return nil
}

// WarnOf raises a warning on any object.
func (c *Client) WarnOf(object *corev1.ObjectReference, reason, message string) {
	c.recorder.Event(object, corev1.EventTypeWarning, reason, message)
}

// Inform implements cluster.API.
func (c *Client) Inform(n cluster.Notice) {
	object := &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: n.Namespace, Name: n.Name, UID: types.UID(n.UID)}
	if n.Snapshot {
		object.APIVersion, object.Kind = snapshotv1.SchemeGroupVersion.String(), "VolumeSnapshot"
	}
	c.recorder.Event(object, corev1.EventTypeNormal, n.Reason, n.Message)
}

// eventSink implements record.EventSink, whose methods take no context.
type eventSink struct {
	ctx context.Context
	api *clientset.Clientset
}

func (s eventSink) Create(e *corev1.Event) (*corev1.Event, error) {
	return s.api.Events(e.Namespace).Create(s.ctx, e, metav1.CreateOptions{})
}

func (s eventSink) Update(e *corev1.Event) (*corev1.Event, error) {
	return s.api.Events(e.Namespace).Update(s.ctx, e, metav1.UpdateOptions{})
}

func (s eventSink) Patch(e *corev1.Event, patch []byte) (*corev1.Event, error) {
	return s.api.Events(e.Namespace).Patch(s.ctx, e.Name, types.StrategicMergePatchType, patch, metav1.PatchOptions{})
}
