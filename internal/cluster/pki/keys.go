package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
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

// kind is what sets the two sets of keys apart.
type kind struct {
	// name begins those of its authorities. A client chooses its certificate by them.
	name string
	// leaves are the roles whose keys are stored beside each authority's.
	leaves []Role
}

var (
	sharedKind = kind{"nilfs-csi", []Role{Controller, Node}}
	ownKind    = kind{"nilfs-csi controller", []Role{Controller}}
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

func (k kind) parse(data []byte) (keySet, error) {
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
		pairs := []keyPair{g.Authority}
		for _, role := range k.leaves {
			pairs = append(pairs, g.Leaves[role])
		}
		for _, pair := range pairs {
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
func (s keySet) renewed(k kind, now time.Time, lifetime time.Duration) (keySet, error) {
	// Certificates count in whole seconds.
	g := generation{Made: now.UTC(), Expires: now.Add(lifetime).Truncate(time.Second).UTC(), Leaves: map[Role]keyPair{}}
	var err error
	g.Authority, err = g.issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: k.name + " " + g.Made.Format(time.RFC3339Nano)},
		IsCA:    true, BasicConstraintsValid: true, MaxPathLenZero: true,
		KeyUsage: x509.KeyUsageCertSign,
	})
	if err != nil {
		return keySet{}, err
	}
	for _, role := range k.leaves {
		if g.Leaves[role], err = g.issue(leafTemplate(role, string(role))); err != nil {
			return keySet{}, err
		}
	}
	valid := slices.DeleteFunc(slices.Clone(s.Generations), func(old generation) bool { return now.After(old.Expires) })
	return keySet{Version: keysVersion, Generations: append(valid, g)}, nil
}

func leafTemplate(role Role, name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		DNSNames:    []string{string(role)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
}

// issue makes a key, and has the generation's authority certify it. The
// authority certifies itself.
func (g generation) issue(template *x509.Certificate) (pair keyPair, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return pair, err
	}
	signer := tls.Certificate{Leaf: template, PrivateKey: key}
	if !template.IsCA {
		if signer, err = g.Authority.parse(); err != nil {
			return pair, err
		}
	}
	if pair.Certificate, err = g.sign(template, key.Public(), signer); err != nil {
		return pair, err
	}
	pair.Key, err = x509.MarshalPKCS8PrivateKey(key)
	return pair, err
}

// sign makes a certificate that lasts as long as the generation.
func (g generation) sign(template *x509.Certificate, key crypto.PublicKey, signer tls.Certificate) ([]byte, error) {
	template.NotBefore, template.NotAfter = g.Made.Add(-clockSkew), g.Expires
	return x509.CreateCertificate(rand.Reader, template, signer.Leaf, key, signer.PrivateKey)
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

// bundle gives the authorities' certificates in PEM.
func (s keySet) bundle() (bundle []byte) {
	for _, g := range s.Generations {
		bundle = append(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: g.Authority.Certificate})...)
	}
	return bundle
}

// upToDate gives stored keys as they should be now. Keys guard no stored data, so
// damaged ones are simply replaced.
func (k kind) upToDate(data []byte, now time.Time, lifetime time.Duration) ([]byte, error) {
	keys, err := k.parse(data)
	if errors.Is(err, errNewerKeys) || !keys.due(now) {
		return data, err
	}
	if keys, err = keys.renewed(k, now, lifetime); err != nil {
		return data, err
	}
	return json.Marshal(keys)
}
