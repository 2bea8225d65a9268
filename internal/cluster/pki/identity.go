package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// uncertifiedName is in the certificate that a node gives to itself. No node can have that name.
const uncertifiedName = "(not certified)"

var errUncertified = errors.New("the controller has not certified this node yet")

// Identity is who is at the other end of a connection.
type Identity struct {
	Role Role
	// Node is set for a node with a key of its own.
	Node ids.Node
	// Shared says that it has shown a shared key, and so could be any process.
	Shared bool
}

// identify verifies a certificate.
func (k *Keyring) identify(leaf *x509.Certificate, now time.Time) (id Identity, err error) {
	if leaf.Subject.CommonName == uncertifiedName {
		return id, errUncertified
	}
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	if bundle := k.bundle.Load(); bundle != nil {
		options.Roots = bundle
	}
	_, err = leaf.Verify(options)
	if shared := k.shared.Load(); shared != nil && errors.As(err, new(x509.UnknownAuthorityError)) {
		id.Shared, options.Roots = true, x509.NewCertPool()
		options.Roots.AppendCertsFromPEM(shared.bundle())
		_, err = leaf.Verify(options)
	}
	switch {
	case err != nil:
		return Identity{}, err
	case slices.Contains(leaf.DNSNames, string(Controller)):
		id.Role = Controller
	case !slices.Contains(leaf.DNSNames, string(Node)):
		return Identity{}, errors.New("the certificate is neither a controller's nor a node's")
	case id.Shared:
		id.Role = Node
	default:
		id.Role, id.Node = Node, ids.Node(leaf.Subject.CommonName)
	}
	return id, nil
}

// ownKey is a node's key. It is never stored, so each start of the plugin makes another.
type ownKey struct {
	once       sync.Once
	selfSigned tls.Certificate
	err        error
	certified  atomic.Pointer[tls.Certificate]
}

// uncertified gives the key with a certificate that proves only that the node has it.
func (o *ownKey) uncertified() (tls.Certificate, error) {
	o.once.Do(func() {
		var key *ecdsa.PrivateKey
		if key, o.err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); o.err != nil {
			return
		}
		template := leafTemplate(Node, uncertifiedName)
		var der []byte
		der, o.err = x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		o.selfSigned = tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
	})
	return o.selfSigned, o.err
}

// Certificate gives the node's certificate in DER, or nil if it has none.
func (k *Keyring) Certificate() []byte {
	if c := k.own.certified.Load(); c != nil {
		return c.Certificate[0]
	}
	return nil
}

// SetCertificate gives the node, which has that name, a certificate for its key.
func (k *Keyring) SetCertificate(self ids.Node, der []byte) error {
	return k.setCertificate(self, der, time.Now())
}

func (k *Keyring) setCertificate(self ids.Node, der []byte, now time.Time) error {
	own, err := k.own.uncertified()
	if err != nil {
		return err
	}
	if own.Leaf, err = x509.ParseCertificate(der); err != nil {
		return err
	}
	switch id, err := k.identify(own.Leaf, now); {
	case err != nil:
		return err
	case id != Identity{Role: Node, Node: self}:
		return fmt.Errorf("the certificate is for %s, and this is the node %s", own.Leaf.Subject.CommonName, self)
	case !own.PrivateKey.(*ecdsa.PrivateKey).PublicKey.Equal(own.Leaf.PublicKey):
		return errors.New("the certificate is for another key")
	}
	own.Certificate = [][]byte{der}
	k.own.certified.Store(&own)
	return nil
}

// IsCurrent reports whether der is a node's certificate from the authority that is in use.
func (k *Keyring) IsCurrent(der []byte) bool { return k.isCurrent(der, time.Now()) }

func (k *Keyring) isCurrent(der []byte, now time.Time) bool {
	keys := k.authority.Load()
	leaf, err := x509.ParseCertificate(der)
	if keys == nil || err != nil {
		return false
	}
	authority, err := x509.ParseCertificate(keys.inUse(now).Authority.Certificate)
	return err == nil && leaf.CheckSignatureFrom(authority) == nil
}

// Certify gives a certificate in DER that says that a key is a node's. The caller
// must have proof of that.
func (k *Keyring) Certify(node ids.Node, key *ecdsa.PublicKey) ([]byte, error) {
	return k.certify(node, key, time.Now())
}

func (k *Keyring) certify(node ids.Node, key *ecdsa.PublicKey, now time.Time) ([]byte, error) {
	keys := k.authority.Load()
	if keys == nil {
		return nil, errNoKeys
	}
	g := keys.inUse(now)
	signer, err := g.Authority.parse()
	if err != nil {
		return nil, err
	}
	return g.sign(leafTemplate(Node, string(node)), key, signer)
}
