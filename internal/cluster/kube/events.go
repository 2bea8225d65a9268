package kube

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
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
	var pv corev1.PersistentVolume
	err := c.rest.Get().Resource("persistentvolumes").Name(w.VolumeName).Timeout(eventTimeout).Do(ctx).Into(&pv)
	if err != nil && !apierrors.IsNotFound(err) {
		return err
	}
	if ref := pv.Spec.ClaimRef; ref != nil && pv.Spec.CSI != nil && pv.Spec.CSI.VolumeHandle == w.Volume.String() {
		claim := &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: ref.Namespace, Name: ref.Name, UID: ref.UID}
		c.recorder.Event(claim, corev1.EventTypeWarning, w.Reason, w.Message)
	}
	return nil
}

// eventSink implements record.EventSink, whose methods take no context.
type eventSink struct {
	ctx  context.Context
	rest *rest.RESTClient
}

func (s eventSink) Create(e *corev1.Event) (*corev1.Event, error) {
	return s.send(e, s.rest.Post().Body(e))
}

func (s eventSink) Update(e *corev1.Event) (*corev1.Event, error) {
	return s.send(e, s.rest.Put().Name(e.Name).Body(e))
}

func (s eventSink) Patch(e *corev1.Event, patch []byte) (*corev1.Event, error) {
	return s.send(e, s.rest.Patch(types.StrategicMergePatchType).Name(e.Name).Body(patch))
}

func (s eventSink) send(e *corev1.Event, r *rest.Request) (*corev1.Event, error) {
	result := new(corev1.Event)
	return result, r.Namespace(e.Namespace).Resource("events").Timeout(eventTimeout).Do(s.ctx).Into(result)
}
