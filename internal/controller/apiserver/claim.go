package apiserver

import (
	"context"
	"fmt"
	"net/http"

	authorizationv1 "k8s.io/api/authorization/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"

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
// learns nothing, not even whether the claim exists.
func (s *server) admit(ctx context.Context, caller user, grant kubectlapi.Grant, c claim) (ids.ID, error) {
	if len(validation.IsDNS1123Label(c.namespace))+len(validation.IsDNS1123Subdomain(c.name)) > 0 {
		return ids.ID{}, apierrors.NewBadRequest(fmt.Sprintf("%q cannot be the name of a claim", c))
	}
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	if err := s.authorize(ctx, caller, grant, c); err != nil {
		return ids.ID{}, err
	}
	return s.volume(ctx, c)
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
