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

const selectedNode = "volume.kubernetes.io/selected-node"

// Config says where the driver's objects are.
type Config struct {
	Namespace string
	// Secret is the name of the Secret that every process reads its keys from.
	Secret string
	// NodeSelector picks the node plugins' pods, for a controller.
	NodeSelector string
	// Host is the node's name, for a node plugin.
	Host string
}

// Client implements cluster.API.
type Client struct {
	pki.Store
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
	c := &Client{config: config, api: api, eventAPI: eventAPI, recorder: recorder}
	c.Store = c.KeyStore(config.Secret)
	return c, nil
}

// Clientset gives the typed clients underneath, which share c's rate limit.
func (c *Client) Clientset() *clientset.Clientset { return c.api }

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
