// Package kube is the driver's client of the Kubernetes API server.
//
// It speaks to the core group through the plain REST client. The typed clients
// register every API group when the program starts, and each FUSE server, being
// the same program, would pay for that in memory.
package kube

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/record"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

const (
	keysEntry    = "keys.json"
	selectedNode = "volume.kubernetes.io/selected-node"
)

// Config says where the driver's objects are.
type Config struct {
	Namespace string
	// Secret is the name of the Secret with the keys.
	Secret string
	// NodeSelector picks the node plugins' pods, for a controller.
	NodeSelector string
	// Host is the node's name, for a node plugin.
	Host string
}

// Client implements cluster.API.
type Client struct {
	config   Config
	rest     *rest.RESTClient
	recorder record.EventRecorder
}

// Connect prepares a client that lasts until ctx ends. The API server need not
// be up.
func Connect(ctx context.Context, server *rest.Config, config Config) (*Client, error) {
	if _, err := labels.Parse(config.NodeSelector); err != nil {
		return nil, fmt.Errorf("node selector %q: %w", config.NodeSelector, err)
	}
	scheme := runtime.NewScheme()
	if err := corev1.AddToScheme(scheme); err != nil {
		return nil, err
	}
	server = rest.CopyConfig(server)
	server.APIPath, server.GroupVersion = "/api", &corev1.SchemeGroupVersion
	server.NegotiatedSerializer = serializer.NewCodecFactory(scheme).WithoutConversion()
	server.UserAgent = "nilfs-csi"
	// Each new volume costs a request, and the default of 5 a second would queue them.
	server.QPS, server.Burst = 50, 100
	client, err := rest.RESTClientFor(server)
	if err != nil {
		return nil, err
	}
	broadcaster := record.NewBroadcaster(record.WithContext(ctx))
	broadcaster.StartRecordingToSink(eventSink{ctx, client})
	return &Client{config, client, broadcaster.NewRecorder(scheme, corev1.EventSource{Component: "csi.nilfs.io", Host: config.Host})}, nil
}

func (c *Client) secrets(r *rest.Request) *rest.Request {
	return r.Namespace(c.config.Namespace).Resource("secrets")
}

func (c *Client) secret(ctx context.Context) (*corev1.Secret, error) {
	secret := new(corev1.Secret)
	err := c.secrets(c.rest.Get()).Name(c.config.Secret).Do(ctx).Into(secret)
	if apierrors.IsNotFound(err) {
		return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: c.config.Secret}}, nil
	}
	return secret, err
}

// LoadKeys implements cluster.API.
func (c *Client) LoadKeys(ctx context.Context) (pki.StoredKeys, error) {
	secret, err := c.secret(ctx)
	return pki.StoredKeys{Data: secret.Data[keysEntry], Revision: secret.ResourceVersion}, err
}

// SaveKeys implements cluster.API. It keeps whatever else the Secret has, such
// as the labels by which Helm knows it.
func (c *Client) SaveKeys(ctx context.Context, keys pki.StoredKeys) error {
	secret, err := c.secret(ctx)
	if err != nil {
		return err
	}
	if secret.ResourceVersion != keys.Revision {
		return pki.ErrStale
	}
	if secret.Data == nil {
		secret.Data = map[string][]byte{}
	}
	secret.Data[keysEntry] = keys.Data
	request := c.secrets(c.rest.Post())
	if keys.Revision != "" {
		request = c.secrets(c.rest.Put()).Name(secret.Name)
	}
	err = request.Body(secret).Do(ctx).Error()
	if apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) {
		return pki.ErrStale
	}
	return err
}

// Claim implements cluster.API.
func (c *Client) Claim(ctx context.Context, namespace, name, volumeName string) (cluster.Claim, error) {
	var pvc corev1.PersistentVolumeClaim
	err := c.rest.Get().Namespace(namespace).Resource("persistentvolumeclaims").Name(name).Do(ctx).Into(&pvc)
	switch {
	case apierrors.IsNotFound(err):
		return cluster.Claim{Object: cluster.Object{Gone: true}}, nil
	case err != nil:
		return cluster.Claim{}, fmt.Errorf("claim %s/%s is %w: %w", namespace, name, cluster.ErrUnavailable, err)
	}
	claim := cluster.Claim{Object: objectOf(pvc.ObjectMeta, volumeName)}
	if node := claim.Annotations[selectedNode]; node != "" {
		claim.Selected = ids.NodeOf(node)
	}
	return claim, nil
}
