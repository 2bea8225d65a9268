//go:build e2e

package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

// nodeAPINeedsKeys comes to the node API as a pod that has none of its keys.
func nodeAPINeedsKeys(u tenant) {
	u.apply(pod("stranger", "", idle))
	u.awaitReady("stranger")
	d := driver(u.T)
	for _, n := range lab.Nodes {
		ip := d.get("pod/"+d.podOn(n, "node"), ".status.podIP")
		// The same pod's metrics show that the network is not what refuses.
		u.sh("stranger", "wget -qO- http://"+ip+":9809/healthz")
		// A gRPC server without TLS would answer this with its settings.
		plain := fmt.Sprintf(`printf 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n' | nc -w 60 %s 9807 | wc -c`, ip)
		u.equal("bytes in answer to plain HTTP/2", u.sh("stranger", plain), "0")
	}

	// The pod has no TLS client, so the test speaks from the same network.
	address := net.JoinHostPort(d.get("pod/"+d.podOn(u.node, "node"), ".status.podIP"), "9807")
	foreign, err := tls.LoadX509KeyPair(inClusterDir("admin.crt"), inClusterDir("admin.key"))
	u.must("", err)
	for name, certificate := range map[string]*tls.Certificate{"no certificate": {}, "another authority's certificate": &foreign} {
		if answer, err := greet(address, certificate); len(answer) > 0 || err == nil || !strings.Contains(err.Error(), "remote error: tls:") {
			u.Errorf("with %s: got %q and %v, want a refusal by TLS", name, answer, err)
		}
	}

	answer, _ := u.try("auth", "can-i", "get", "secret/nilfs-csi-ca", "--namespace", d.namespace, "--as=system:serviceaccount:"+u.namespace+":default")
	u.equal("may the pod read the keys", answer, "no")
}

// greet gives the first byte that a server sends after the handshake.
func greet(address string, certificate *tls.Certificate) ([]byte, error) {
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: lab.Patience}, "tcp", address, &tls.Config{
		InsecureSkipVerify: true, NextProtos: []string{"h2"},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificate, nil },
	})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(lab.Patience)); err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(conn, 1))
}
