// Package clientset has typed clients for the Kubernetes resources that the
// driver and kubectl nilfs use, and for no others. They send and accept JSON.
//
// Unlike client-go's generated clients, it registers no API group until New is
// called. The comment of package kube says why that matters.
//
// As with the generated clients, a decoded object has an empty TypeMeta, and an
// empty namespace means all namespaces.
package clientset

import (
	"net/http"

	groupsnapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumegroupsnapshot/v1"
	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	authenticationv1 "k8s.io/api/authentication/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/client-go/rest"
	apiregistrationv1 "k8s.io/kube-aggregator/pkg/apis/apiregistration/v1"
)

// Clientset gives the client of each resource.
type Clientset struct {
	scheme     *runtime.Scheme
	parameters runtime.ParameterCodec

	core, coordination, storage, authentication, authorization, apiRegistration, snapshot, groupSnapshot rest.Interface
}

// New prepares clients that send their requests through httpClient. The API
// server need not be up. All API groups share config.RateLimiter if it is set;
// otherwise each has config.QPS to itself.
func New(config *rest.Config, httpClient *http.Client) (*Clientset, error) {
	scheme := runtime.NewScheme()
	c := &Clientset{scheme: scheme, parameters: runtime.NewParameterCodec(scheme)}
	codecs := serializer.NewCodecFactory(scheme).WithoutConversion()
	for _, group := range []struct {
		client      *rest.Interface
		apiPath     string
		version     schema.GroupVersion
		addToScheme func(*runtime.Scheme) error
	}{
		{&c.core, "/api", corev1.SchemeGroupVersion, corev1.AddToScheme},
		{&c.coordination, "/apis", coordinationv1.SchemeGroupVersion, coordinationv1.AddToScheme},
		{&c.storage, "/apis", storagev1.SchemeGroupVersion, storagev1.AddToScheme},
		{&c.authentication, "/apis", authenticationv1.SchemeGroupVersion, authenticationv1.AddToScheme},
		{&c.authorization, "/apis", authorizationv1.SchemeGroupVersion, authorizationv1.AddToScheme},
		{&c.apiRegistration, "/apis", apiregistrationv1.SchemeGroupVersion, apiregistrationv1.AddToScheme},
		{&c.snapshot, "/apis", snapshotv1.SchemeGroupVersion, snapshotv1.AddToScheme},
		{&c.groupSnapshot, "/apis", groupsnapshotv1.SchemeGroupVersion, groupsnapshotv1.AddToScheme},
	} {
		if err := group.addToScheme(scheme); err != nil {
			return nil, err
		}
		config := rest.CopyConfig(config)
		config.APIPath, config.GroupVersion, config.NegotiatedSerializer = group.apiPath, &group.version, codecs
		client, err := rest.RESTClientForConfigAndClient(config, httpClient)
		if err != nil {
			return nil, err
		}
		*group.client = client
	}
	return c, nil
}

// Scheme knows the types of the clientset's API groups.
func (c *Clientset) Scheme() *runtime.Scheme { return c.scheme }
