package cluster

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/connectivity"
)

// lateAnswer is how long a question stays open after its asker has moved on.
// An answer in that time shows that the node is worth waiting for again.
const lateAnswer = 30 * time.Second

// Answer is what one node said, or why it did not.
type Answer[T any] struct {
	Peer  *Peer
	Value T
	Err   error
}

// Survey puts a question that changes nothing to several nodes at once, and
// gives their answers in the same order. It does not wait for a node that is
// down, or that let the last survey wait in vain.
func Survey[T any](ctx context.Context, n *Nodes, peers []*Peer, ask func(context.Context, *Peer) (T, error)) ([]Answer[T], error) {
	return survey(ctx, n, peers, (*Peer).responsive, ask)
}

// responsive is true also of a connected plugin whose pod is not ready, which
// may be for the sake of another container.
func (p *Peer) responsive() bool {
	return !p.silent.Load() && (p.DownSince.IsZero() || p.conn != nil && p.conn.GetState() == connectivity.Ready)
}

func survey[T any](ctx context.Context, n *Nodes, peers []*Peer, await func(*Peer) bool, ask func(context.Context, *Peer) (T, error)) ([]Answer[T], error) {
	waiting, cancel := context.WithTimeout(ctx, n.cluster.Patience)
	defer cancel()
	pending := make([]chan Answer[T], len(peers))
	awaited := make([]bool, len(peers))
	for i, p := range peers {
		pending[i], awaited[i] = make(chan Answer[T], 1), await(p)
		go func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), n.cluster.Patience+lateAnswer)
			defer cancel()
			value, err := ask(ctx, p)
			pending[i] <- Answer[T]{p, value, err}
		}()
	}
	answers := make([]Answer[T], len(peers))
	for i := range peers {
		if awaited[i] {
			select {
			case answers[i] = <-pending[i]:
			case <-waiting.Done():
			}
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	for i, p := range peers {
		if answers[i].Peer != nil {
			continue
		}
		select {
		case answers[i] = <-pending[i]:
		default:
			if awaited[i] {
				p.silent.Store(true)
			}
			answers[i] = Answer[T]{Peer: p, Err: fmt.Errorf("node %s is %w: it does not answer", p.Node, ErrUnavailable)}
		}
	}
	return answers, nil
}
