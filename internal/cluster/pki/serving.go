package pki

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"sync"
	"time"
)

// Authorities gives every authority that is trusted now, in PEM.
func (k *Keyring) Authorities() ([]byte, error) {
	keys := k.keys.Load()
	if keys == nil {
		return nil, errNoKeys
	}
	var bundle []byte
	for _, g := range keys.Generations {
		bundle = append(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: g.Authority.Certificate})...)
	}
	return bundle, nil
}

// ServingCertificate gives a tls.Config's GetCertificate for a server of that
// name. The authority in use signs it, and its key never leaves this process.
func (k *Keyring) ServingCertificate(name string) func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	var mu sync.Mutex
	var cached *tls.Certificate
	var issuer time.Time
	return func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		keys := k.keys.Load()
		if keys == nil {
			return nil, errNoKeys
		}
		g := keys.inUse(time.Now())
		mu.Lock()
		defer mu.Unlock()
		if cached != nil && issuer.Equal(g.Made) {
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
		cached, issuer = &certificate, g.Made
		return cached, nil
	}
}
