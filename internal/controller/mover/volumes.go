package mover

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// replacingAnnotation marks a PersistentVolume that has been saved, and set to Retain for its deletion.
const replacingAnnotation = api.DriverName + "/replacing"

// AffinityFor ties a PersistentVolume to a node.
func AffinityFor(node ids.Node) *corev1.VolumeNodeAffinity {
	return &corev1.VolumeNodeAffinity{Required: &corev1.NodeSelector{NodeSelectorTerms: []corev1.NodeSelectorTerm{{
		MatchExpressions: []corev1.NodeSelectorRequirement{{Key: api.TopologyKey, Operator: corev1.NodeSelectorOpIn, Values: []string{string(node)}}},
	}}}}
}

func leadsTo(pv *corev1.PersistentVolume, node ids.Node) bool {
	return equality.Semantic.DeepEqual(pv.Spec.NodeAffinity, AffinityFor(node)) && pv.Annotations[replacingAnnotation] == ""
}

func epochText(p cluster.Placement) string { return strconv.FormatUint(uint64(p.Epoch), 10) }

func marked(pv *corev1.PersistentVolume, p cluster.Placement) bool {
	return pv.Labels[kubectlapi.OwnerLabel] == string(p.Owner) && pv.Annotations[kubectlapi.EpochAnnotation] == epochText(p)
}

// alignVolume has the PersistentVolume show the owner. Its affinity cannot change, so it is
// saved in the placement, deleted without harm to the volume, and created again under its name.
func (w *worker) alignVolume(ctx context.Context) error {
	cached := w.objects.volume(w.id)
	if !w.p.Switching && (w.p.Epoch == 0 || cached == nil || leadsTo(cached, w.p.Owner) && marked(cached, w.p)) {
		return nil
	}
	var saved corev1.PersistentVolume
	if w.p.Saved != nil {
		if err := json.Unmarshal(w.p.Saved, &saved); err != nil {
			return err
		}
	} else if cached != nil {
		saved.Name = cached.Name
	}
	for aligned := saved.Name == ""; !aligned; {
		var err error
		if aligned, err = w.alignStep(ctx, &saved); err != nil {
			return err
		}
	}
	w.rebind(ctx)
	// Before the placement says so, since better twice than never.
	if p := w.p; p.Switching && p.AfterFailover {
		w.warn(p.Claim, "FailedOver", "%s", p.Outcome)
	} else if p.Switching {
		w.inform(p.Claim, "Moved", "%s", p.Outcome)
	}
	return w.change(ctx, func(p *cluster.Placement) { p.Switching, p.Saved = false, nil })
}

// reboundAnnotation is outside the driver's prefix, under which a claim's annotations are requests.
const reboundAnnotation = "move." + api.DriverName + "/rebound"

// rebind touches a claim that has been Lost meanwhile. Otherwise Kubernetes binds it again only at its next round, in up to 15 s.
func (w *worker) rebind(ctx context.Context) {
	claims := w.kube.Clientset().PersistentVolumeClaims(w.p.Claim.Namespace)
	for range 20 {
		time.Sleep(tick / 2)
		claim, err := claims.Get(ctx, w.p.Claim.Name, metav1.GetOptions{})
		if err != nil || claim.Status.Phase != corev1.ClaimLost {
			return
		}
		metav1.SetMetaDataAnnotation(&claim.ObjectMeta, reboundAnnotation, time.Now().UTC().Format(time.RFC3339Nano))
		_, _ = claims.Update(ctx, claim, metav1.UpdateOptions{}) // the next look tells
	}
}

// alignStep makes one change. Each names the object's UID or version, so a controller that is behind does no harm.
func (w *worker) alignStep(ctx context.Context, saved *corev1.PersistentVolume) (aligned bool, _ error) {
	volumes := w.kube.Clientset().PersistentVolumes()
	pv, err := volumes.Get(ctx, saved.Name, metav1.GetOptions{})
	patch := func(format string, args ...any) error {
		_, err := volumes.Patch(ctx, pv.Name, types.MergePatchType, fmt.Appendf(nil, format, args...), metav1.PatchOptions{})
		return err
	}
	switch id, _ := volumeID(pv); {
	case apierrors.IsNotFound(err) && saved.UID == "":
		return true, nil
	case apierrors.IsNotFound(err):
		_, err = volumes.Create(ctx, successor(saved, w.p), metav1.CreateOptions{})
	case err != nil:
	case id != w.id:
		return false, fmt.Errorf("the PersistentVolume %s is another volume's by now", pv.Name)
	case leadsTo(pv, w.p.Owner) && marked(pv, w.p):
		return true, nil
	case leadsTo(pv, w.p.Owner):
		err = patch(`{"metadata": {"resourceVersion": %q, "labels": {%q: %q}, "annotations": {%q: %q}}}`,
			pv.ResourceVersion, kubectlapi.OwnerLabel, w.p.Owner, kubectlapi.EpochAnnotation, epochText(w.p))
	case pv.UID != saved.UID || pv.Annotations[replacingAnnotation] == "" && pv.ResourceVersion != saved.ResourceVersion:
		*saved, pv.ManagedFields = *pv, nil
		data, err := json.Marshal(pv)
		if err != nil {
			return false, err
		}
		return false, w.change(ctx, func(p *cluster.Placement) { p.Switching, p.Saved = true, data })
	case pv.Annotations[replacingAnnotation] == "":
		err = patch(`{"metadata": {"resourceVersion": %q, "annotations": {%q: "true"}}, "spec": {"persistentVolumeReclaimPolicy": "Retain"}}`,
			pv.ResourceVersion, replacingAnnotation)
	case pv.DeletionTimestamp == nil:
		err = volumes.Delete(ctx, pv.Name, *metav1.NewPreconditionDeleteOptions(string(pv.UID)))
	default:
		err = patch(`{"metadata": {"resourceVersion": %q, "finalizers": null}}`, pv.ResourceVersion)
	}
	return false, err
}

// successor has all of a PersistentVolume that is not the API server's to fill in.
func successor(old *corev1.PersistentVolume, p cluster.Placement) *corev1.PersistentVolume {
	old = old.DeepCopy()
	pv := &corev1.PersistentVolume{Spec: old.Spec, ObjectMeta: metav1.ObjectMeta{
		Name: old.Name, Labels: old.Labels, Annotations: old.Annotations, Finalizers: old.Finalizers, OwnerReferences: old.OwnerReferences,
	}}
	pv.Spec.NodeAffinity = AffinityFor(p.Owner)
	delete(pv.Annotations, replacingAnnotation)
	metav1.SetMetaDataLabel(&pv.ObjectMeta, kubectlapi.OwnerLabel, string(p.Owner))
	metav1.SetMetaDataAnnotation(&pv.ObjectMeta, kubectlapi.EpochAnnotation, epochText(p))
	return pv
}
