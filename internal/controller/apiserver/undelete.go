package apiserver

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/mover"
)

// undelete makes the PersistentVolume that a new claim is waiting for. That is
// Retain until the volume is back, so no failure on the way can delete the volume
// from under someone who was quicker. A retry goes on where the last try ended.
func (s *server) undelete(ctx context.Context, q question, out *json.Encoder) error {
	id, err := ids.Parse(ids.Volume, q.query.Volume)
	if err != nil {
		return apierrors.NewBadRequest(err.Error())
	}
	pvc, err := s.Kubernetes.PersistentVolumeClaims(q.claim.namespace).Get(ctx, q.claim.name, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		return failure(http.StatusNotFound, metav1.StatusReasonNotFound, "there is no claim %s", q.claim)
	} else if err != nil {
		return unanswered(err)
	}
	name, volumes := pvc.Spec.VolumeName, s.Kubernetes.PersistentVolumes()
	if !strings.HasPrefix(name, kubectlapi.UndeletedPrefix(id.Key)) || len(validation.IsDNS1123Subdomain(name)) > 0 {
		return apierrors.NewBadRequest(fmt.Sprintf("the claim %s is not waiting for that volume", q.claim))
	}
	peer, err := s.nodes.PeerOf(id)
	if err != nil {
		return fromCatalog(err)
	}
	pv, err := volumes.Get(ctx, name, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		pv, err = s.prepare(ctx, q, id, peer, pvc)
	} else if err != nil {
		err = unanswered(err)
	}
	if err != nil {
		return err
	}
	if pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID != pvc.UID || pv.Spec.CSI == nil || pv.Spec.CSI.VolumeHandle != id.String() {
		return apierrors.NewBadRequest(fmt.Sprintf("the PersistentVolume %s is another claim's", name))
	}
	if pv.Annotations[undeletingAnnotation] != "" {
		err = peer.API().Undelete(ctx, &nodeapi.UndeleteRequest{VolumeId: id.String(), Name: name, Namespace: pvc.Namespace, Claim: pvc.Name})
		if status.Code(err) == codes.NotFound {
			_ = volumes.Delete(ctx, name, *metav1.NewPreconditionDeleteOptions(string(pv.UID))) // it leads to nothing
		}
		if err != nil {
			return fromNode(peer.Node, err)
		}
		patch := fmt.Sprintf(`{"metadata": {"annotations": {%q: null}}, "spec": {"persistentVolumeReclaimPolicy": "Delete"}}`, undeletingAnnotation)
		if _, err := volumes.Patch(ctx, name, types.MergePatchType, []byte(patch), metav1.PatchOptions{}); err != nil {
			return unanswered(err)
		}
	}
	return out.Encode(kubectlapi.Undeleted{PersistentVolume: name})
}

// undeletingAnnotation marks a PersistentVolume whose volume may not be back yet.
const undeletingAnnotation = kubectlapi.Group + "/undeleting"

// prepare checks the caller's right to a deleted volume, and makes its PersistentVolume.
func (s *server) prepare(ctx context.Context, q question, id ids.ID, peer *cluster.Peer, pvc *corev1.PersistentVolumeClaim) (*corev1.PersistentVolume, error) {
	entitled, err := s.entitled(ctx, q.claim.namespace)
	if err != nil {
		return nil, err
	}
	listed, err := peer.API().ListDeleted(ctx)
	if err != nil {
		return nil, fromNode(peer.Node, err)
	}
	kept := listed.GetVolumes()
	i := slices.IndexFunc(kept, func(v *nodeapi.DeletedVolume) bool {
		return v.GetVolumeId() == id.String() && entitled.To(v.GetNamespaceUid(), v.GetVolumeId())
	})
	if i < 0 && listed.GetIncomplete() != "" {
		return nil, apierrors.NewServiceUnavailable(listed.GetIncomplete())
	} else if i < 0 {
		return nil, failure(http.StatusNotFound, metav1.StatusReasonNotFound, "the namespace %s has no deleted volume %s", q.claim.namespace, id)
	}
	v, old := kept[i], s.describe(kept[i])
	if err := s.authorize(ctx, q.caller, kubectlapi.ChangeHistory, claim{q.claim.namespace, old.Name}); err != nil {
		return nil, err
	}
	// The binder checks nothing of a pair that name each other, and quotas go by the claim.
	if ptr.Deref(pvc.Spec.StorageClassName, "") != old.StorageClass || pvc.Spec.Resources.Requests.Storage().Value() < old.Size {
		return nil, apierrors.NewBadRequest(fmt.Sprintf("the claim must ask for %s of the class %q", display.Exact(old.Size), old.StorageClass))
	}
	// While the old one exists, the provisioner may ask again for the volume's deletion.
	volumes := s.Kubernetes.PersistentVolumes()
	if _, err := volumes.Get(ctx, v.GetName(), metav1.GetOptions{}); err == nil && v.GetName() != pvc.Spec.VolumeName {
		return nil, apierrors.NewServiceUnavailable("its old PersistentVolume, " + v.GetName() + ", is still being deleted")
	} else if err != nil && !apierrors.IsNotFound(err) {
		return nil, unanswered(err)
	}
	pv, err := volumes.Create(ctx, persistentVolume(id, old, v.GetMountOptions(), pvc), metav1.CreateOptions{})
	if err != nil {
		return nil, unanswered(err)
	}
	return pv, nil
}

func persistentVolume(id ids.ID, old kubectlapi.DeletedClaim, mountOptions []string, pvc *corev1.PersistentVolumeClaim) *corev1.PersistentVolume {
	pv := &corev1.PersistentVolume{
		ObjectMeta: metav1.ObjectMeta{Name: pvc.Spec.VolumeName, Annotations: map[string]string{
			"pv.kubernetes.io/provisioned-by": api.DriverName, undeletingAnnotation: "true",
		}},
		Spec: corev1.PersistentVolumeSpec{
			Capacity:                      corev1.ResourceList{corev1.ResourceStorage: *resource.NewQuantity(old.Size, resource.BinarySI)},
			PersistentVolumeSource:        corev1.PersistentVolumeSource{CSI: &corev1.CSIPersistentVolumeSource{Driver: api.DriverName, VolumeHandle: id.String(), FSType: "nilfs2"}},
			ClaimRef:                      &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: pvc.Namespace, Name: pvc.Name, UID: pvc.UID},
			PersistentVolumeReclaimPolicy: corev1.PersistentVolumeReclaimRetain,
			StorageClassName:              old.StorageClass,
			MountOptions:                  mountOptions,
			NodeAffinity:                  mover.AffinityFor(ids.Node(old.Node)),
		},
	}
	for _, mode := range old.AccessModes {
		pv.Spec.AccessModes = append(pv.Spec.AccessModes, corev1.PersistentVolumeAccessMode(mode))
	}
	if old.Block {
		pv.Spec.VolumeMode, pv.Spec.CSI.FSType = new(corev1.PersistentVolumeBlock), ""
	}
	if old.AttributesClass != "" {
		pv.Spec.VolumeAttributesClassName = &old.AttributesClass
	}
	return pv
}
