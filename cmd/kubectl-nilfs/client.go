package main

import (
	"context"
	"fmt"
	"io"
	"strings"

	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/cli-runtime/pkg/genericclioptions"
	"k8s.io/client-go/kubernetes/scheme"
	appsclient "k8s.io/client-go/kubernetes/typed/apps/v1"
	authorizationclient "k8s.io/client-go/kubernetes/typed/authorization/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/util/flowcontrol"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
)

// roles are the chart's ClusterRoles.
var roles = map[kubectlapi.Grant]string{
	kubectlapi.ReadTimeline:  "nilfs-csi-view-history",
	kubectlapi.ReadFiles:     "nilfs-csi-read-files",
	kubectlapi.ChangeHistory: "nilfs-csi-change-history",
	kubectlapi.MoveClaims:    "nilfs-csi-move-claims",
}

// client talks to the API server, about one namespace.
type client struct {
	api *clientset.Clientset
	// aggregated is for the driver's own API, whose requests and replies are streams.
	aggregated *rest.RESTClient
	apps       *appsclient.AppsV1Client
	reviews    authorizationclient.SelfSubjectAccessReviewInterface
	namespace  string
	// connectionFlags is the flags that a suggested command needs to reach the same claim, and clusterFlags the same cluster.
	connectionFlags, clusterFlags string
}

func newClient(flags *genericclioptions.ConfigFlags) (*client, error) {
	config, err := flags.ToRESTConfig()
	if err != nil {
		return nil, err
	}
	config.APIPath, config.GroupVersion = "/api", &corev1.SchemeGroupVersion
	config.NegotiatedSerializer = scheme.Codecs.WithoutConversion()
	config.RateLimiter = flowcontrol.NewTokenBucketRateLimiter(50, 100)
	c := new(client)
	if c.namespace, _, err = flags.ToRawKubeConfigLoader().Namespace(); err != nil {
		return nil, err
	}
	if err := c.checkNamespace(); err != nil {
		return nil, err
	}
	for _, flag := range [][2]string{
		{"--kubeconfig", *flags.KubeConfig}, {"--context", *flags.Context}, {"--cluster", *flags.ClusterName},
		{"--server", *flags.APIServer},
	} {
		if flag[1] != "" {
			c.clusterFlags += " " + flag[0] + " " + display.ShellQuote(flag[1])
		}
	}
	if c.connectionFlags = c.clusterFlags; *flags.Namespace != "" {
		c = c.within(c.namespace)
	}
	httpClient, err := rest.HTTPClientFor(config)
	if err != nil {
		return nil, err
	}
	if c.api, err = clientset.New(config, httpClient); err != nil {
		return nil, err
	}
	if c.apps, err = appsclient.NewForConfigAndClient(config, httpClient); err != nil {
		return nil, err
	}
	authorization, err := authorizationclient.NewForConfigAndClient(config, httpClient)
	if err != nil {
		return nil, err
	}
	c.reviews = authorization.SelfSubjectAccessReviews()
	c.aggregated, err = rest.RESTClientForConfigAndClient(config, httpClient)
	return c, err
}

func (c *client) checkNamespace() error {
	if len(validation.IsDNS1123Label(c.namespace)) > 0 {
		return fmt.Errorf("%q cannot be the name of a namespace", c.namespace)
	}
	return nil
}

// within gives a client for a namespace, which its suggested commands name.
func (c *client) within(namespace string) *client {
	other := *c
	other.namespace, other.connectionFlags = namespace, c.clusterFlags+" -n "+display.ShellQuote(namespace)
	return &other
}

// Open is that of a kubectlapi.Caller.
func (c *client) Open(ctx context.Context, op kubectlapi.Operation, claim string, q kubectlapi.Query) (io.ReadCloser, error) {
	return c.upload(ctx, op, claim, q, nil)
}

// upload is Open for a request that may have a body.
func (c *client) upload(ctx context.Context, op kubectlapi.Operation, claim string, q kubectlapi.Query, content io.Reader) (io.ReadCloser, error) {
	if len(validation.IsDNS1123Subdomain(claim)) > 0 && claim != kubectlapi.AnyClaim {
		return nil, fmt.Errorf("%q cannot be the name of a claim", claim)
	}
	if err := c.checkNamespace(); err != nil {
		return nil, err
	}
	request := c.aggregated.Verb(kubectlapi.Grants[op].Method).AbsPath(op.Route(c.namespace, claim))
	for name, values := range q.Values() {
		request.Param(name, values[0])
	}
	if content != nil {
		request.SetHeader("Content-Type", kubectlapi.ContentType).Body(content)
	}
	body, err := request.Stream(ctx)
	switch {
	case err == nil:
		return struct {
			io.Reader
			io.Closer
		}{&kubectlapi.FrameReader{From: body}, body}, nil
	case apierrors.IsForbidden(err) && op.ClusterWide():
		return nil, fmt.Errorf("%w\nThis takes a ClusterRoleBinding to the ClusterRole %s", err, roles[kubectlapi.Grants[op]])
	case apierrors.IsForbidden(err):
		return nil, fmt.Errorf("%w\nThis takes a RoleBinding to the ClusterRole %s in the namespace %s", err, roles[kubectlapi.Grants[op]], c.namespace)
	case apierrors.IsNotFound(err) && (apierrors.IsUnexpectedServerError(err) || strings.HasPrefix(err.Error(), "the server could not find")):
		return nil, fmt.Errorf("the cluster does not serve %s: install the nilfs-csi chart with pluginAPI.enabled=true", kubectlapi.Prefix)
	case apierrors.IsServiceUnavailable(err) && apierrors.IsUnexpectedServerError(err):
		return nil, fmt.Errorf("%w: see kubectl describe apiservice %s.%s", err, kubectlapi.APIVersion, kubectlapi.Group)
	}
	return nil, err
}

// checkGrant is for a command that does harm before it needs the grant.
func (c *client) checkGrant(ctx context.Context, g kubectlapi.Grant, claim string) error {
	review, err := c.reviews.Create(ctx, &authorizationv1.SelfSubjectAccessReview{Spec: authorizationv1.SelfSubjectAccessReviewSpec{
		ResourceAttributes: &authorizationv1.ResourceAttributes{
			Namespace: c.namespace, Verb: g.Verb, Group: kubectlapi.Group, Resource: g.Resource, Subresource: kubectlapi.Subresource, Name: claim,
		},
	}}, metav1.CreateOptions{})
	if err == nil && !review.Status.Allowed {
		return fmt.Errorf("this takes a RoleBinding to the ClusterRole %s in the namespace %s", roles[g], c.namespace)
	}
	return err
}

// provisioner gives the driver that made a claim's volume, or "" if none did.
func provisioner(pvc *corev1.PersistentVolumeClaim) string {
	return pvc.Annotations["volume.kubernetes.io/storage-provisioner"]
}
