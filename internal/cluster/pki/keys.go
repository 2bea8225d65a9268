package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	keysVersion = 1
	// clockSkew is how far a peer's clock may lag when new keys come into use.
	clockSkew = 24 * time.Hour
)

var errNewerKeys = errors.New("the keys were written by a newer version of the driver")

// Role is the name in a certificate.
type Role string

// The holders of keys.
const (
	Controller Role = "controller.csi.nilfs.io"
	Node       Role = "node.csi.nilfs.io"
)

// keySet is the stored form of the keys. Each generation has its own authority,
// and overlaps the next so that everyone trusts a key long before meeting it:
//
//	0         1/2         3/4          1
//	| in use   | in use    | trusted   |
//	           | trusted   | in use ...
type keySet struct {
	Version     int          `json:"version"`
	Generations []generation `json:"generations"` // oldest first
}

type generation struct {
	Made      time.Time        `json:"made"`
	Expires   time.Time        `json:"expires"`
	Authority keyPair          `json:"authority"`
	Leaves    map[Role]keyPair `json:"leaves"`
}

// keyPair is a certificate in DER and its key in PKCS #8.
type keyPair struct {
	Certificate []byte `json:"certificate"`
	Key         []byte `json:"key"`
}

func parseKeys(data []byte) (keySet, error) {
	var header struct{ Version int }
	if err := json.Unmarshal(data, &header); err == nil && header.Version > keysVersion {
		return keySet{}, errNewerKeys
	}
	var s keySet
	if err := json.Unmarshal(data, &s); err != nil {
		return keySet{}, fmt.Errorf("the keys are damaged: %w", err)
	}
	if s.Version != keysVersion || len(s.Generations) == 0 {
		return keySet{}, errors.New("the keys are damaged: they lack a version or a generation")
	}
	for _, g := range s.Generations {
		for _, pair := range []keyPair{g.Authority, g.Leaves[Controller], g.Leaves[Node]} {
			if _, err := pair.parse(); err != nil {
				return keySet{}, fmt.Errorf("the keys are damaged: %w", err)
			}
		}
	}
	return s, nil
}

func (p keyPair) parse() (tls.Certificate, error) {
	leaf, err := x509.ParseCertificate(p.Certificate)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := x509.ParsePKCS8PrivateKey(p.Key)
	if err != nil {
		return tls.Certificate{}, err
	}
	if private, ok := key.(*ecdsa.PrivateKey); !ok || !private.PublicKey.Equal(leaf.PublicKey) {
		return tls.Certificate{}, errors.New("a key does not match its certificate")
	}
	return tls.Certificate{Certificate: [][]byte{p.Certificate}, PrivateKey: key, Leaf: leaf}, nil
}

// past reports whether that many quarters of the generation's life are over.
func (g generation) past(quarters float64, now time.Time) bool {
	return now.Sub(g.Made).Seconds() >= g.Expires.Sub(g.Made).Seconds()*quarters/4
}

func (s keySet) due(now time.Time) bool {
	return len(s.Generations) == 0 || s.Generations[len(s.Generations)-1].past(2, now)
}

// renewed adds a generation, and drops those that have expired.
func (s keySet) renewed(now time.Time, lifetime time.Duration) (keySet, error) {
	// Certificates count in whole seconds.
	g := generation{Made: now.UTC(), Expires: now.Add(lifetime).Truncate(time.Second).UTC(), Leaves: map[Role]keyPair{}}
	var err error
	g.Authority, err = g.issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "nilfs-csi " + g.Made.Format(time.RFC3339Nano)},
		IsCA:    true, BasicConstraintsValid: true, MaxPathLenZero: true,
		KeyUsage: x509.KeyUsageCertSign,
	})
	if err != nil {
		return keySet{}, err
	}
	for _, role := range []Role{Controller, Node} {
		g.Leaves[role], err = g.issue(&x509.Certificate{
			Subject:     pkix.Name{CommonName: string(role)},
			DNSNames:    []string{string(role)},
			KeyUsage:    x509.KeyUsageDigitalSignature,
			ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		})
		if err != nil {
			return keySet{}, err
		}
	}
	valid := slices.DeleteFunc(slices.Clone(s.Generations), func(old generation) bool { return now.After(old.Expires) })
	return keySet{Version: keysVersion, Generations: append(valid, g)}, nil
}

// issue makes a key, and has the generation's authority certify it. The
// authority certifies itself.
func (g generation) issue(template *x509.Certificate) (pair keyPair, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return pair, err
	}
	template.NotBefore, template.NotAfter = g.Made.Add(-clockSkew), g.Expires
	signer := tls.Certificate{Leaf: template, PrivateKey: key}
	if !template.IsCA {
		if signer, err = g.Authority.parse(); err != nil {
			return pair, err
		}
	}
	if pair.Certificate, err = x509.CreateCertificate(rand.Reader, template, signer.Leaf, key.Public(), signer.PrivateKey); err != nil {
		return pair, err
	}
	pair.Key, err = x509.MarshalPKCS8PrivateKey(key)
	return pair, err
}

// inUse gives the generation whose certificates are presented now.
func (s keySet) inUse(now time.Time) generation {
	for _, g := range s.Generations {
		if !g.past(3, now) {
			return g
		}
	}
	return s.Generations[len(s.Generations)-1]
}

// config gives the TLS settings for either end of a connection made now.
func (s keySet) config(role Role, now time.Time) (*tls.Config, error) {
	trusted := x509.NewCertPool()
	for _, g := range s.Generations {
		authority, err := x509.ParseCertificate(g.Authority.Certificate)
		if err != nil {
			return nil, err
		}
		trusted.AddCert(authority)
	}
	own, err := s.inUse(now).Leaves[role].parse()
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{own},
		RootCAs:                trusted,
		ClientCAs:              trusted,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true,
	}, nil
}
