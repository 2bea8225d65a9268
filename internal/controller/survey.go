package controller

import (
	"context"
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// lateAnswer is how long a question stays open after its asker has moved on.
// An answer in that time shows that the node is worth waiting for again.
const lateAnswer = 30 * time.Second

// answer is what one node said, or why it did not.
type answer[T any] struct {
	Peer  *cluster.Peer
	Value T
	Err   error
}

// survey puts a question that changes nothing to several nodes at once, and
// gives their answers in the same order. It does not wait for a node that is
// down, or that let the last survey wait in vain.
func survey[T any](ctx context.Context, n *Nodes, peers []*cluster.Peer, ask func(context.Context, *cluster.Peer) (T, error)) ([]answer[T], error) {
	return surveyAwaiting(ctx, n, peers, (*cluster.Peer).Responsive, ask)
}

func surveyAwaiting[T any](ctx context.Context, n *Nodes, peers []*cluster.Peer, await func(*cluster.Peer) bool, ask func(context.Context, *cluster.Peer) (T, error)) ([]answer[T], error) {
	waiting, cancel := context.WithTimeout(ctx, n.cluster.Patience)
	defer cancel()
	pending := make([]chan answer[T], len(peers))
	awaited := make([]bool, len(peers))
	for i, p := range peers {
		pending[i], awaited[i] = make(chan answer[T], 1), await(p)
		go func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), n.cluster.Patience+lateAnswer)
			defer cancel()
			value, err := ask(ctx, p)
			pending[i] <- answer[T]{p, value, err}
		}()
	}
	answers := make([]answer[T], len(peers))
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
				p.SetSilent()
			}
			answers[i] = answer[T]{Peer: p, Err: fmt.Errorf("node %s is %w: it does not answer", p.Node, api.ErrUnavailable)}
		}
	}
	return answers, nil
}
