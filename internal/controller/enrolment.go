package controller

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

const (
	// enrolTime bounds one round with a node.
	enrolTime = 30 * time.Second
	// enrolAgain is the pause after the first round that fails. It then doubles.
	enrolAgain = time.Second
	// settledRounds is how many rounds in a row must find no need for the shared keys. By
	// the second, an older controller has had time to find a node that has just started.
	settledRounds = 2
	// awaitDownNode is how long a node that is down keeps the shared keys in use.
	awaitDownNode = time.Hour
)

// enrolment keeps one node plugin supplied with a certificate.
type enrolment struct {
	stop context.CancelFunc
	// settled counts the rounds in a row that have found no need for the shared keys.
	settled atomic.Int64
}

// enrol works on a node until ctx ends or it is stopped.
func (n *Nodes) enrol(ctx context.Context, p *cluster.Peer) *enrolment {
	e := &enrolment{}
	ctx, e.stop = context.WithCancel(ctx)
	if p.Address == "" || n.cluster.Authority == nil {
		return e
	}
	conn, err := cluster.DialEnrolment(p.Member, n.keys)
	if err != nil {
		return e // connect has said why
	}
	n.background.Go(func() {
		defer conn.Close()
		n.keepEnrolled(ctx, p, conn, e)
	})
	return e
}

func (n *Nodes) keepEnrolled(ctx context.Context, p *cluster.Peer, conn *grpc.ClientConn, e *enrolment) {
	known := false // the node has had a certificate since conn was last made
	for pause := enrolAgain; awaitReady(ctx, conn); {
		identity, issued, err := n.certify(ctx, p, nodeapi.NewEnrolmentClient(conn))
		if err == nil && (issued || !known) {
			p.Reconnect()
		}
		if known = err == nil; known && !identity.GetOlderClients() {
			e.settled.Add(1)
		} else {
			e.settled.Store(0)
		}
		wait := n.cluster.KeyRefresh
		if known {
			pause = enrolAgain
		} else {
			n.reportUncertified(ctx, p, err)
			wait, pause = min(wait, pause), min(wait, 2*pause)
		}
		// A plugin that restarts has a new key.
		waiting, cancel := context.WithTimeout(ctx, wait)
		if conn.WaitForStateChange(waiting, connectivity.Ready) {
			known = false
			e.settled.Store(0)
		}
		cancel()
	}
}

// awaitReady gives false if ctx ends first. An older node never lets the connection get that far.
func awaitReady(ctx context.Context, conn *grpc.ClientConn) bool {
	for state := conn.GetState(); state != connectivity.Ready; state = conn.GetState() {
		if conn.Connect(); !conn.WaitForStateChange(ctx, state) {
			return false
		}
	}
	return ctx.Err() == nil
}

// certify gives a node a certificate, unless it has a current one.
func (n *Nodes) certify(ctx context.Context, p *cluster.Peer, node nodeapi.EnrolmentClient) (_ *nodeapi.Identity, issued bool, _ error) {
	ctx, cancel := context.WithTimeout(ctx, enrolTime)
	defer cancel()
	var server peer.Peer
	identity, err := node.GetIdentity(ctx, &nodeapi.GetIdentityRequest{}, grpc.Peer(&server))
	if err != nil || n.keys.IsCurrent(identity.GetCertificate()) {
		return identity, false, err
	}
	key, err := pki.ServerKey(&server)
	if err != nil {
		return nil, false, err
	}
	switch proven, err := n.cluster.NodeOfToken(ctx, identity.GetToken()); {
	case err != nil:
		return nil, false, err
	case proven != p.Node:
		return nil, false, fmt.Errorf("the plugin at its address has the token of the node %s", proven)
	}
	certificate, err := n.keys.Certify(p.Node, key)
	if err != nil {
		return nil, false, err
	}
	if _, err := node.SetCertificate(ctx, &nodeapi.SetCertificateRequest{Certificate: certificate}); err != nil {
		return nil, false, err
	}
	klog.InfoS("Certified a node's key", "node", p.Node)
	return identity, true, nil
}

func (n *Nodes) reportUncertified(ctx context.Context, p *cluster.Peer, err error) {
	if ctx.Err() != nil {
		return
	}
	klog.ErrorS(err, "Cannot certify a node's key", "node", p.Node)
	if status.Code(err) != codes.Unavailable { // as while a plugin stops
		message := "The controller cannot certify this node's key: " + status.Convert(err).Message()
		_ = n.cluster.Warn(ctx, cluster.Warning{Node: string(p.Node), Reason: "NotCertified", Message: message}) // it is in the log
	}
}

// retireSharedKeys deletes the keys of an older release as soon as no process needs them.
func (n *Nodes) retireSharedKeys(ctx context.Context) {
	var logged string
	for ticks := time.Tick(n.cluster.KeyRefresh / 4); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		if !n.keys.TrustsSharedKeys() {
			n.unsettle() // so that keys made by a rollback get their two rounds too
			continue
		}
		reason := n.needForSharedKeys()
		if reason == "" {
			if err := n.keys.RetireSharedKeys(ctx); err != nil {
				reason = err.Error()
			}
		}
		if reason != "" && reason != logged {
			klog.InfoS("Keeping the shared TLS keys", "reason", reason)
		}
		logged = reason
	}
}

func (n *Nodes) unsettle() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, e := range n.enrolments {
		e.settled.Store(0)
	}
}

// needForSharedKeys says who may still need them, or gives "".
func (n *Nodes) needForSharedKeys() string {
	peers, _ := n.All() // then there are none
	n.mu.Lock()
	defer n.mu.Unlock()
	reason := "no node plugin has a certificate yet"
	for _, p := range peers {
		switch e := n.enrolments[p.Node]; {
		case e != nil && e.settled.Load() >= settledRounds:
			reason = ""
		case p.DownSince.IsZero() || time.Since(p.DownSince) < awaitDownNode:
			return fmt.Sprintf("the node %s has no certificate of its own, has just got one, or serves an older controller", p.Node)
		}
	}
	return reason
}
