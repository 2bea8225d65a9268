// Package kube is the driver's client of the Kubernetes API server.
//
// It uses the typed clients of package clientset. The generated clients of
// client-go register every API group when the program starts, and each FUSE
// server, being the same program, would pay for that in memory.
package kube

import (
	"context"
	"fmt"
	"net/http"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/record"
	"k8s.io/client-go/util/flowcontrol"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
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
	config Config
	api    *clientset.Clientset
	// eventAPI is api with eventTimeout on each request.
	eventAPI *clientset.Clientset
	recorder record.EventRecorder
}

// Connect prepares a client that lasts until ctx ends. The API server need not
// be up.
func Connect(ctx context.Context, server *rest.Config, config Config) (*Client, error) {
	if _, err := labels.Parse(config.NodeSelector); err != nil {
		return nil, fmt.Errorf("node selector %q: %w", config.NodeSelector, err)
	}
	server = rest.CopyConfig(server)
	server.UserAgent = "nilfs-csi"
	// Each new volume costs a request, and the default of 5 a second would queue them.
	server.RateLimiter = flowcontrol.NewTokenBucketRateLimiter(50, 100)
	httpClient, err := rest.HTTPClientFor(server)
	if err != nil {
		return nil, err
	}
	api, err := clientset.New(server, httpClient)
	if err != nil {
		return nil, err
	}
	eventAPI, err := clientset.New(server, &http.Client{Transport: httpClient.Transport, Timeout: eventTimeout})
	if err != nil {
		return nil, err
	}
	broadcaster := record.NewBroadcaster(record.WithContext(ctx))
	broadcaster.StartRecordingToSink(eventSink{ctx, eventAPI})
	recorder := broadcaster.NewRecorder(api.Scheme(), corev1.EventSource{Component: "csi.nilfs.io", Host: config.Host})
	return &Client{config: config, api: api, eventAPI: eventAPI, recorder: recorder}, nil
}

// Clientset gives the typed clients underneath, which share c's rate limit.
func (c *Client) Clientset() *clientset.Clientset { return c.api }

func (c *Client) secret(ctx context.Context) (*corev1.Secret, error) {
	secret, err := c.api.Secrets(c.config.Namespace).Get(ctx, c.config.Secret, metav1.GetOptions{})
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
	secrets := c.api.Secrets(c.config.Namespace)
	if keys.Revision == "" {
		_, err = secrets.Create(ctx, secret, metav1.CreateOptions{})
	} else {
		_, err = secrets.Update(ctx, secret, metav1.UpdateOptions{})
	}
	if apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) {
		return pki.ErrStale
	}
	return err
}

// Claim implements cluster.API.
func (c *Client) Claim(ctx context.Context, namespace, name, volumeName string) (cluster.Claim, error) {
	pvc, err := c.api.PersistentVolumeClaims(namespace).Get(ctx, name, metav1.GetOptions{})
	switch {
	case apierrors.IsNotFound(err):
		return cluster.Claim{Object: cluster.Object{Gone: true}}, nil
	case err != nil:
		return cluster.Claim{}, fmt.Errorf("claim %s/%s is %w: %w", namespace, name, api.ErrUnavailable, err)
	}
	claim := cluster.Claim{Object: objectOf(pvc.ObjectMeta, volumeName)}
	if node := claim.Annotations[selectedNode]; node != "" {
		claim.Selected = ids.NodeOf(node)
	}
	return claim, nil
}
