//go:build e2e

package e2e

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// nodeIdentity comes for a tenant's volume with all that the other node has.
func nodeIdentity(u tenant) {
	u.apply(claim("data", "nilfs", "64Mi"), pod("reader", "data", idle))
	u.awaitReady("reader")
	d, ctx := driver(u.T), u.Context()
	id := u.get("pv/"+u.get("pvc/data", ".spec.volumeName"), ".spec.csi.volumeHandle")

	account := "--as=system:serviceaccount:" + d.namespace + ":nilfs-csi-node"
	for _, right := range []string{"get secret/nilfs-csi-ca", "list secrets", "update secret/nilfs-csi-tls", "create pods", "update configmaps", "create serviceaccounts --subresource=token"} {
		answer, _ := d.try(append([]string{"auth", "can-i", account}, strings.Fields(right)...)...)
		u.equal("may a node "+right, answer, "no")
	}
	u.equal("what a node reads in the Secret", d.kubectl("get", "secret/nilfs-csi-tls", account, "--output=go-template={{range $name, $_ := .data}}{{$name}}{{end}}"), "ca.crt")

	conn := d.dialPlugin(u.node, d.certificateOf(otherNode[u.node]))
	node, controller := nodeapi.NewClient(conn), csi.NewControllerClient(conn)
	source := &nodeapi.SourceRequest{SourceId: id, CopyName: "stolen"}
	for name, err := range map[string]error{
		"list":    errorOf(controller.ListVolumes(ctx, &csi.ListVolumesRequest{})),
		"delete":  errorOf(controller.DeleteVolume(ctx, &csi.DeleteVolumeRequest{VolumeId: id})),
		"allow":   node.AllowPull(ctx, &nodeapi.AllowPullRequest{Node: otherNode[u.node].Name, Source: source}),
		"measure": errorOf(node.GetSource(ctx, source)),
		"copy":    node.SendSource(ctx, source, io.Discard),
		"history": node.RunOperation(ctx, "history", kubectlapi.Query{Volume: id}, nil, io.Discard),
		"resume":  nodeapi.NewReplication(conn).Resume(ctx, &nodeapi.ResumeSourceRequest{Source: source}, io.Discard),
		"place":   errorOf(nodeapi.NewReplication(conn).Place(ctx, &nodeapi.PlaceRequest{VolumeId: id, Epoch: 1, Role: nodeapi.Role_ROLE_DEPOSED})),
		"update":  errorOf(nodeapi.NewReplication(conn).UpdateCopy(ctx, &nodeapi.UpdateCopyRequest{VolumeId: id})),
		"replace": nodeapi.NewReplication(conn).Send(ctx, &nodeapi.CopyStream{VolumeId: id}, func(*nodeapi.Prefix, io.Writer) error { return nil }),
		"token":   errorOf(nodeapi.NewEnrolmentClient(conn).GetIdentity(ctx, &nodeapi.GetIdentityRequest{})),
	} {
		if status.Code(err) != codes.PermissionDenied {
			u.Errorf("%s: got %v, want a refusal", name, err)
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }

// keysIn gives the keys.json of one of the driver's Secrets.
func (c client) keysIn(secret string) []byte {
	keys, err := base64.StdEncoding.DecodeString(c.get("secret/"+secret, `.data.keys\.json`))
	c.must("", err)
	return keys
}

// copiedKeys is a pki.Store that forgets what is saved.
type copiedKeys []byte

func (k copiedKeys) LoadKeys(context.Context) (pki.StoredKeys, error) {
	return pki.StoredKeys{Data: k}, nil
}

func (copiedKeys) SaveKeys(context.Context, pki.StoredKeys) error { return nil }

// certificateOf gives a certificate like that of a node, whose own key is only in its plugin's memory.
func (c client) certificateOf(n lab.Node) tls.Certificate {
	keys := pki.NewKeyring(pki.Config{Store: copiedKeys(nil), Authority: copiedKeys(c.keysIn("nilfs-csi-ca")), Refresh: time.Hour}, pki.Controller)
	go keys.Run(c.Context())
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	c.must("", err)
	var der []byte
	c.await(func() (err error) {
		der, err = keys.Certify(ids.NodeOf(n.Name), &key.PublicKey)
		return err
	})
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
}

// sharedKey gives the controller's key of the release, which every node could read.
func (c client) sharedKey() tls.Certificate {
	var keys struct {
		Generations []struct {
			Leaves map[pki.Role]struct{ Certificate, Key []byte }
		}
	}
	c.must("", json.Unmarshal(c.keysIn("nilfs-csi-tls"), &keys))
	pair := keys.Generations[0].Leaves[pki.Controller]
	key, err := x509.ParsePKCS8PrivateKey(pair.Key)
	c.must("", err)
	return tls.Certificate{Certificate: [][]byte{pair.Certificate}, PrivateKey: key}
}

// dialPlugin connects to a node's API with a certificate, and believes any server.
func (c client) dialPlugin(n lab.Node, certificate tls.Certificate) *grpc.ClientConn {
	address := net.JoinHostPort(c.get("pod/"+c.podOn(n, "node"), ".status.podIP"), "9807")
	conn, err := grpc.NewClient(address, grpc.WithNoProxy(), grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{
		InsecureSkipVerify:   true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil },
	})))
	c.must("", err)
	c.Cleanup(func() { _ = conn.Close() })
	return conn
}

// listWith asks a node for its volumes.
func (c client) listWith(n lab.Node, certificate tls.Certificate) error {
	conn := c.dialPlugin(n, certificate)
	defer conn.Close()
	return errorOf(csi.NewControllerClient(conn).ListVolumes(c.Context(), &csi.ListVolumesRequest{}))
}

// awaitRetired waits until a shared key is gone from the Secret, and no node takes it.
func (c client) awaitRetired(shared tls.Certificate) {
	for _, n := range lab.Nodes {
		c.await(func() error {
			if len(c.keysIn("nilfs-csi-tls")) > 0 || c.listWith(n, shared) == nil {
				return errors.New("the shared keys are not retired on " + n.Name)
			}
			return nil
		})
	}
}
