package pki

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"sync"
	"time"
)

// Authorities gives every authority under which a controller may serve now, in PEM.
func (k *Keyring) Authorities() ([]byte, error) {
	var bundle []byte
	for _, keys := range []*keySet{k.shared.Load(), k.authority.Load()} {
		if keys != nil {
			bundle = append(bundle, keys.bundle()...)
		}
	}
	if bundle == nil {
		return nil, errNoKeys
	}
	if r := k.retired.Load(); r != nil && time.Now().Before(r.until) {
		bundle = append(r.bundle(), bundle...)
	}
	return bundle, nil
}

// ServingCertificate gives a tls.Config's GetCertificate for a server of that
// name. The authority in use signs it, and its key never leaves this process.
func (k *Keyring) ServingCertificate(name string) func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	var mu sync.Mutex
	var cached *tls.Certificate
	var issuer []byte
	return func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		// An older controller publishes only the shared authorities.
		keys := cmp.Or(k.shared.Load(), k.authority.Load())
		if keys == nil {
			return nil, errNoKeys
		}
		g := keys.inUse(time.Now())
		mu.Lock()
		defer mu.Unlock()
		if cached != nil && bytes.Equal(issuer, g.Authority.Certificate) {
			return cached, nil
		}
		pair, err := g.issue(&x509.Certificate{
			Subject:     pkix.Name{CommonName: "nilfs-csi"},
			DNSNames:    []string{name},
			KeyUsage:    x509.KeyUsageDigitalSignature,
			ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		})
		if err != nil {
			return nil, err
		}
		certificate, err := pair.parse()
		if err != nil {
			return nil, err
		}
		cached, issuer = &certificate, g.Authority.Certificate
		return cached, nil
	}
}
