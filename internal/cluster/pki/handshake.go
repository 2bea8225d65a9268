package pki

import (
	"context"
	"crypto/ecdsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// A client says by the server's name in its hello what it expects of a node.
const (
	// wantShared is said by a process that knows only the shared keys.
	wantShared = string(Node)
	// wantOwn asks for the node's own certificate, if it has one.
	wantOwn = "own." + string(Node)
	// wantUncertified is said by a controller that comes to certify the node's key.
	wantUncertified = "enrolment." + string(Node)
)

// ServerCredentials secure the node API at the node. Like the others, they take
// the keys of the moment for each handshake.
func (k *Keyring) ServerCredentials() credentials.TransportCredentials {
	return liveTLS{TransportCredentials: credentials.NewTLS(nil), keyring: k}
}

// ClientCredentials secure a connection to one node.
func (k *Keyring) ClientCredentials(node ids.Node) credentials.TransportCredentials {
	return liveTLS{credentials.NewTLS(nil), k, node}
}

// EnrolmentCredentials secure a controller's connection to a node that has yet to prove
// its name. They accept any server, whose key ServerKey then gives.
func (k *Keyring) EnrolmentCredentials() credentials.TransportCredentials {
	return enrolmentTLS{credentials.NewTLS(nil), k}
}

// ServerKey gives the key that the server of a call has shown that it holds.
func ServerKey(p *peer.Peer) (*ecdsa.PublicKey, error) {
	if info, ok := p.AuthInfo.(credentials.TLSInfo); ok && len(info.State.PeerCertificates) > 0 {
		if key, ok := info.State.PeerCertificates[0].PublicKey.(*ecdsa.PublicKey); ok {
			return key, nil
		}
	}
	return nil, errors.New("the node has shown no ECDSA key")
}

// Caller gives the client of an incoming call. It is zero if that has proved nothing.
func Caller(ctx context.Context) Identity {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return Identity{}
	}
	info, _ := p.AuthInfo.(authInfo)
	return info.peer
}

type authInfo struct {
	credentials.TLSInfo
	peer Identity
}

// ownCertificate gives this process's certificate from the controller's authority, if it has one.
func (k *Keyring) ownCertificate(now time.Time) ([]tls.Certificate, error) {
	if c := k.own.certified.Load(); c != nil {
		return []tls.Certificate{*c}, nil
	}
	return leafOf(k.authority.Load(), k.role, now)
}

func leafOf(keys *keySet, role Role, now time.Time) ([]tls.Certificate, error) {
	if keys == nil {
		return nil, nil
	}
	c, err := keys.inUse(now).Leaves[role].parse()
	return []tls.Certificate{c}, err
}

// certificates gives all that this process can show, the best first.
func (k *Keyring) certificates(now time.Time) ([]tls.Certificate, error) {
	own, err := k.ownCertificate(now)
	if err != nil {
		return nil, err
	}
	shared, err := leafOf(k.shared.Load(), k.role, now)
	return append(own, shared...), err
}

// serverCertificate gives what a node shows to a client that wants something.
func (k *Keyring) serverCertificate(want string, now time.Time) (c tls.Certificate, err error) {
	var all []tls.Certificate
	switch want {
	case wantUncertified:
	case wantOwn:
		all, err = k.certificates(now)
	default:
		all, err = leafOf(k.shared.Load(), k.role, now)
	}
	switch {
	case err != nil:
		return c, err
	case len(all) == 0:
		return k.own.uncertified()
	}
	return all[0], nil
}

// trusted gives all authorities that are trusted now.
func (k *Keyring) trusted() *x509.CertPool {
	pool := x509.NewCertPool()
	if bundle := k.bundle.Load(); bundle != nil {
		pool = bundle.Clone()
	}
	if shared := k.shared.Load(); shared != nil {
		pool.AppendCertsFromPEM(shared.bundle())
	}
	return pool
}

type liveTLS struct {
	credentials.TransportCredentials
	keyring *Keyring
	server  ids.Node // only in a client
}

func (l liveTLS) Clone() credentials.TransportCredentials { return l }

func (l liveTLS) ClientHandshake(ctx context.Context, _ string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	k, now := l.keyring, time.Now()
	all, err := k.certificates(now)
	switch {
	case err != nil:
		return nil, nil, err
	case len(all) == 0 && k.role == Node:
		return nil, nil, errUncertified
	case len(all) == 0:
		return nil, nil, errNoKeys
	}
	want := wantOwn
	if k.bundle.Load() == nil || k.role == Controller && k.authority.Load() == nil {
		want = wantShared
	}
	var server Identity
	conn, info, err := credentials.NewTLS(&tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: all,
		// The name in the hello is not the one to verify, so VerifyConnection does it all.
		InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) (err error) {
			switch server, err = k.identify(s.PeerCertificates[0], now); {
			case err != nil:
				return err
			case server.Role != Node:
				return fmt.Errorf("the certificate is for %s, not %s", server.Role, Node)
			case !server.Shared && server.Node != l.server:
				return fmt.Errorf("its address now belongs to node %s", server.Node)
			}
			return nil
		},
	}).ClientHandshake(ctx, want, raw)
	if err == nil && server.Shared {
		conn, err = k.connections.add(k, conn, false)
	}
	return conn, info, err
}

func (l liveTLS) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	k, now := l.keyring, time.Now()
	var client Identity
	conn, info, err := credentials.NewTLS(&tls.Config{
		MinVersion: tls.VersionTLS13,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			c, err := k.serverCertificate(hello.ServerName, now)
			return &c, err
		},
		ClientCAs:              k.trusted(),
		ClientAuth:             tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true,
		VerifyConnection: func(s tls.ConnectionState) (err error) {
			client, err = k.identify(s.PeerCertificates[0], now)
			return err
		},
	}).ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	state := info.(credentials.TLSInfo)
	if client.Shared {
		conn, err = k.connections.add(k, conn, state.State.ServerName == wantShared)
	}
	return conn, authInfo{state, client}, err
}

type enrolmentTLS struct {
	credentials.TransportCredentials
	keyring *Keyring
}

func (e enrolmentTLS) Clone() credentials.TransportCredentials { return e }

func (e enrolmentTLS) ClientHandshake(ctx context.Context, _ string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	own, err := e.keyring.ownCertificate(time.Now())
	if err != nil {
		return nil, nil, err
	}
	if len(own) == 0 {
		return nil, nil, errNoKeys
	}
	config := &tls.Config{MinVersion: tls.VersionTLS13, Certificates: own, InsecureSkipVerify: true}
	return credentials.NewTLS(config).ClientHandshake(ctx, wantUncertified, raw)
}
