package apiserver

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

type claim struct{ namespace, name string }

func (c claim) String() string { return c.namespace + "/" + c.name }

func failure(code int32, reason metav1.StatusReason, format string, args ...any) error {
	return &apierrors.StatusError{ErrStatus: metav1.Status{Status: metav1.StatusFailure, Code: code, Reason: reason, Message: fmt.Sprintf(format, args...)}}
}

// unanswered keeps a refusal of the controller from passing for one of the caller.
func unanswered(err error) error {
	return apierrors.NewServiceUnavailable("the controller cannot ask the API server: " + err.Error())
}

// admit gives the claim's volume, if the caller has the grant. Whoever has not
// learns nothing, not even whether the claim exists. If a snapshot is named, the
// volume is the one that it was taken of, though the claim is gone or has another by now.
func (s *server) admit(ctx context.Context, caller user, grant kubectlapi.Grant, c claim, snapshot string) (ids.ID, error) {
	if len(validation.IsDNS1123Label(c.namespace))+len(validation.IsDNS1123Subdomain(c.name)) > 0 {
		return ids.ID{}, apierrors.NewBadRequest(fmt.Sprintf("%q cannot be the name of a claim", c))
	}
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	if err := s.authorize(ctx, caller, grant, c); err != nil {
		return ids.ID{}, err
	}
	if id, found, err := s.snapshotVolume(ctx, c, snapshot); found || err != nil {
		return id, err
	}
	return s.volume(ctx, c)
}

// snapshotVolume takes the name by which the driver knows a snapshot of the claim. It
// believes only the VolumeSnapshotContent, which no tenant can write.
func (s *server) snapshotVolume(ctx context.Context, c claim, name string) (_ ids.ID, found bool, _ error) {
	uid, named := strings.CutPrefix(name, "snapshot-")
	if !named || len(validation.IsDNS1123Label(uid)) > 0 {
		return ids.ID{}, false, nil
	}
	content, err := s.Kubernetes.VolumeSnapshotContents().Get(ctx, "snapcontent-"+uid, metav1.GetOptions{})
	ref := content.Spec.VolumeSnapshotRef
	if err == nil && ref.Namespace == c.namespace && content.Spec.Driver == kubectlapi.Group {
		var snapshot *snapshotv1.VolumeSnapshot
		snapshot, err = s.Kubernetes.VolumeSnapshots(c.namespace).Get(ctx, ref.Name, metav1.GetOptions{})
		if err == nil && string(snapshot.UID) == uid && ptr.Deref(snapshot.Spec.Source.PersistentVolumeClaimName, "") == c.name {
			id, err := ids.Parse(ids.Volume, ptr.Deref(content.Spec.Source.VolumeHandle, ""))
			return id, true, err
		}
	}
	if err != nil && !apierrors.IsNotFound(err) {
		return ids.ID{}, false, unanswered(err)
	}
	return ids.ID{}, false, nil
}

func (s *server) authorize(ctx context.Context, caller user, grant kubectlapi.Grant, c claim) error {
	question := &authorizationv1.SubjectAccessReview{
		Spec: authorizationv1.SubjectAccessReviewSpec{
			User: caller.name, UID: caller.uid, Groups: caller.groups, Extra: caller.extra,
			ResourceAttributes: &authorizationv1.ResourceAttributes{
				Group: kubectlapi.Group, Version: kubectlapi.APIVersion, Verb: grant.Verb,
				Resource: grant.Resource, Subresource: kubectlapi.Subresource, Namespace: c.namespace, Name: c.name,
			},
		},
	}
	answer, err := s.Kubernetes.SubjectAccessReviews().Create(ctx, question, metav1.CreateOptions{})
	if err != nil {
		return unanswered(err)
	}
	if !answer.Status.Allowed {
		return failure(http.StatusForbidden, metav1.StatusReasonForbidden, "user %q cannot %s %s/%s in the API group %s for the claim %s",
			caller.name, grant.Verb, grant.Resource, kubectlapi.Subresource, kubectlapi.Group, c)
	}
	return nil
}

// volume believes only the PersistentVolume: a claim's owner can write any
// volume's name into it.
func (s *server) volume(ctx context.Context, c claim) (ids.ID, error) {
	pvc, err := s.Kubernetes.PersistentVolumeClaims(c.namespace).Get(ctx, c.name, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		return ids.ID{}, failure(http.StatusNotFound, metav1.StatusReasonNotFound, "there is no claim %s", c)
	} else if err != nil {
		return ids.ID{}, unanswered(err)
	}
	unbound := apierrors.NewBadRequest(fmt.Sprintf("the claim %s is not bound to a volume", c))
	if len(validation.IsDNS1123Subdomain(pvc.Spec.VolumeName)) > 0 {
		return ids.ID{}, unbound
	}
	pv, err := s.Kubernetes.PersistentVolumes().Get(ctx, pvc.Spec.VolumeName, metav1.GetOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		return ids.ID{}, unanswered(err)
	}
	if ref := pv.Spec.ClaimRef; ref == nil || ref.UID != pvc.UID || (claim{ref.Namespace, ref.Name}) != c {
		return ids.ID{}, unbound
	}
	if pv.Spec.CSI == nil || pv.Spec.CSI.Driver != kubectlapi.Group {
		return ids.ID{}, apierrors.NewBadRequest(fmt.Sprintf("the claim %s is not a volume of %s", c, kubectlapi.Group))
	}
	return ids.Parse(ids.Volume, pv.Spec.CSI.VolumeHandle)
}
