package kube

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// What a TokenReview says of the pod that a token is bound to.
const (
	podNameExtra = "authentication.kubernetes.io/pod-name"
	podUIDExtra  = "authentication.kubernetes.io/pod-uid"
)

// NodeOfToken implements cluster.API. A kubelet gets tokens only for the pods of
// its own node, and cannot change which node a pod is on.
func (c *Client) NodeOfToken(ctx context.Context, token string) (ids.Node, error) {
	review, err := c.api.TokenReviews().Create(ctx, &authenticationv1.TokenReview{
		Spec: authenticationv1.TokenReviewSpec{Token: token, Audiences: []string{api.DriverName}},
	}, metav1.CreateOptions{})
	if err != nil {
		return "", fmt.Errorf("cannot have its token reviewed: %w", err)
	}
	user := review.Status.User
	names, uids := user.Extra[podNameExtra], user.Extra[podUIDExtra]
	switch {
	case !review.Status.Authenticated:
		return "", fmt.Errorf("the API server refuses its token: %s", cmp.Or(review.Status.Error, "it gives no reason"))
	case !slices.Contains(review.Status.Audiences, api.DriverName):
		return "", errors.New("its token is not for the audience " + api.DriverName)
	case len(names) != 1 || len(uids) != 1:
		return "", errors.New("its token is bound to no pod")
	}
	pod, err := c.api.Pods(c.config.Namespace).Get(ctx, names[0], metav1.GetOptions{})
	if err != nil {
		return "", fmt.Errorf("the pod of its token: %w", err)
	}
	plugins, err := labels.Parse(c.config.NodeSelector)
	if err != nil {
		return "", err
	}
	// Only the API server's own tokens have a service account's name.
	account := "system:serviceaccount:" + c.config.Namespace + ":" + pod.Spec.ServiceAccountName
	if user.Username != account || string(pod.UID) != uids[0] || pod.Spec.NodeName == "" || !plugins.Matches(labels.Set(pod.Labels)) {
		return "", fmt.Errorf("its token is that of %s in the pod %s, which is not a node plugin", user.Username, names[0])
	}
	return ids.NodeOf(pod.Spec.NodeName), nil
}
