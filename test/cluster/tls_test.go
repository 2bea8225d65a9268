package cluster

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/clustertest"
)

// storedKey gives a certificate from a rig's stored keys.
func storedKey(t *testing.T, r *clustertest.Rig, role pki.Role) tls.Certificate {
	t.Helper()
	r.Eventually("there are keys", func() bool { return r.API.Saves() > 0 })
	stored, err := r.API.LoadKeys(t.Context())
	if r.Must(err); len(stored.Data) == 0 {
		stored, err = r.API.Authority.LoadKeys(t.Context())
		r.Must(err)
	}
	var keys struct {
		Generations []struct {
			Leaves map[pki.Role]struct{ Certificate, Key []byte }
		}
	}
	r.Must(json.Unmarshal(stored.Data, &keys))
	pair := keys.Generations[0].Leaves[role]
	key, err := x509.ParsePKCS8PrivateKey(pair.Key)
	r.Must(err)
	return tls.Certificate{Certificate: [][]byte{pair.Certificate}, PrivateKey: key}
}

// sharedKeys makes a rig's controller one that has no authority of its own.
func sharedKeys(c *cluster.Cluster) { c.Authority = nil }

// presenting gives a client that believes any server and always presents its key, so it is the node that decides.
func presenting(key tls.Certificate) credentials.TransportCredentials {
	return credentials.NewTLS(&tls.Config{
		InsecureSkipVerify:   true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &key, nil },
	})
}

func listDirectly(ctx context.Context, address string, c credentials.TransportCredentials) error {
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(c), grpc.WithNoProxy())
	if err != nil {
		return err
	}
	defer conn.Close()
	return errOf(csi.NewControllerClient(conn).ListVolumes(ctx, &csi.ListVolumesRequest{}))
}

func TestANodeAnswersOnlyItsClustersKeys(t *testing.T) {
	r := clustertest.New(t)
	address := r.AddNode("a").Member.Address
	r.Must(listDirectly(t.Context(), address, presenting(storedKey(t, r, pki.Controller))))
	r.Refused(listDirectly(t.Context(), address, presenting(storedKey(t, clustertest.New(t), pki.Controller))), codes.Unavailable)
	r.Refused(listDirectly(t.Context(), address, presenting(tls.Certificate{})), codes.Unavailable)
	r.Refused(listDirectly(t.Context(), address, insecure.NewCredentials()), codes.Unavailable)
}

func TestAControllerTalksOnlyToItsClustersNodes(t *testing.T) {
	r := clustertest.New(t)
	node := r.NewNode("a", "").Topology()
	for want, key := range map[string]tls.Certificate{
		"unknown authority":     storedKey(t, clustertest.New(t, sharedKeys), pki.Node),
		"not node.csi.nilfs.io": storedKey(t, r, pki.Controller),
	} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		r.Must(err)
		server := grpc.NewServer(grpc.Creds(credentials.NewServerTLSFromCert(&key)))
		t.Cleanup(server.Stop)
		go func() { _ = server.Serve(listener) }()
		r.API.Set(cluster.Member{Node: "a", Address: listener.Addr().String()})
		r.Eventually("the controller refuses the node: "+want, func() bool {
			_, err := r.GetCapacity(t.Context(), &csi.GetCapacityRequest{AccessibleTopology: node})
			r.Refused(err, codes.Unavailable)
			return strings.Contains(err.Error(), want)
		})
	}
}

func TestKeysAreRenewedWithoutARestart(t *testing.T) {
	t.Run("own", func(t *testing.T) { renewKeys(t, func(*cluster.Cluster) {}) })
	t.Run("shared", func(t *testing.T) { renewKeys(t, sharedKeys) })
}

func renewKeys(t *testing.T, kind func(*cluster.Cluster)) {
	r := clustertest.New(t, kind, func(c *cluster.Cluster) { c.KeyLifetime = 3 * time.Second })
	a := r.AddNode("a")
	seen := r.API.Saves()
	r.Eventually("every key that the node began with has expired", func() bool {
		r.Must(errOf(r.GetCapacity(t.Context(), &csi.GetCapacityRequest{AccessibleTopology: a.Topology()})))
		return r.API.Saves() >= seen+3
	})
	a.Await(r.AddController())
	r.AddNode("b")
}
