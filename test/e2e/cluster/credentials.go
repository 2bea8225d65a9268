//go:build e2e

package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/lab"
)

type identity struct {
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// Its paths are relative to the file, so it works on a node too.
const kubeconfig = `apiVersion: v1
kind: Config
clusters: [{name: e2e, cluster: {server: "https://` + apiAddress + `", certificate-authority: ca.crt}}]
users: [{name: e2e, user: {client-certificate: %[1]s.crt, client-key: %[1]s.key}}]
contexts: [{name: e2e, context: {cluster: e2e, user: e2e}}]
current-context: e2e
`

func (c *cluster) writeCredentials() error {
	ca, caErr := issue(c.path("ca"), nil, pkix.Name{CommonName: "cluster"})
	proxyCA, proxyErr := issue(c.path("front-proxy-ca"), nil, pkix.Name{CommonName: "front-proxy"})
	if err := errors.Join(caErr, proxyErr); err != nil {
		return err
	}
	var errs []error
	add := func(path string, issuer *identity, subject pkix.Name, addresses ...net.IP) {
		_, err := issue(path, issuer, subject, addresses...)
		errs = append(errs, err, os.WriteFile(path+".kubeconfig", fmt.Appendf(nil, kubeconfig, filepath.Base(path)), 0o600))
	}
	add(c.path("front-proxy"), proxyCA, pkix.Name{CommonName: "front-proxy-client"})
	add(c.path("tokens"), ca, pkix.Name{CommonName: "tokens"})
	add(c.path("apiserver"), ca, pkix.Name{CommonName: "apiserver"}, net.ParseIP(apiAddress))
	add(c.path("admin"), ca, pkix.Name{CommonName: "admin", Organization: []string{"system:masters"}})
	add(c.path("controller-manager"), ca, pkix.Name{CommonName: "system:kube-controller-manager"})
	add(c.path("scheduler"), ca, pkix.Name{CommonName: "system:kube-scheduler"})
	for _, n := range lab.Nodes {
		errs = append(errs, os.Mkdir(n.Dir(), 0o700), os.Link(c.path("ca.crt"), filepath.Join(n.Dir(), "ca.crt")))
		subject := pkix.Name{CommonName: "system:node:" + n.Name, Organization: []string{"system:nodes"}}
		add(filepath.Join(n.Dir(), "kubelet"), ca, subject, net.ParseIP(n.Address()))
	}
	return errors.Join(errs...)
}

// issue writes path.crt and path.key. With no issuer it makes an authority.
func issue(path string, issuer *identity, subject pkix.Name, addresses ...net.IP) (*identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	made := &identity{key: key, certificate: &x509.Certificate{
		Subject: subject, IPAddresses: addresses,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(0, 1, 0),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}}
	if issuer == nil {
		issuer = made
		made.certificate.IsCA = true
		made.certificate.KeyUsage |= x509.KeyUsageCertSign
	}
	certificate, signErr := x509.CreateCertificate(rand.Reader, made.certificate, issuer.certificate, key.Public(), issuer.key)
	private, keyErr := x509.MarshalECPrivateKey(key)
	return made, errors.Join(signErr, keyErr,
		os.WriteFile(path+".crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600),
		os.WriteFile(path+".key", pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: private}), 0o600))
}
