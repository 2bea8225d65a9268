package apiserver

import (
	"cmp"
	"context"
	"encoding/json"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/mover"
)

// movable gives the volume of a claim that a question is about.
func (s *server) movable(ctx context.Context, q question) (ids.ID, error) {
	if s.Mover == nil {
		return ids.ID{}, apierrors.NewBadRequest("volumes cannot move: the controller was started without --placements")
	}
	if id, found := s.Mover.Switching(q.claim.namespace, q.claim.name); found { // its PersistentVolume may be missing
		return id, nil
	}
	return s.volume(ctx, q.claim)
}

func (s *server) askMover(ctx context.Context, q question, out *json.Encoder, ask func(*mover.Mover, context.Context, ids.ID) (kubectlapi.Placement, error)) error {
	id, err := s.movable(ctx, q)
	if err != nil {
		return err
	}
	p, err := ask(s.Mover, ctx, id)
	if err != nil {
		return fromCatalog(err)
	}
	p.Claim = q.claim.name
	return out.Encode(p)
}

func (s *server) placement(ctx context.Context, q question, out *json.Encoder) error {
	return s.askMover(ctx, q, out, (*mover.Mover).Describe)
}

func (s *server) cancelMove(ctx context.Context, q question, out *json.Encoder) error {
	return s.askMover(ctx, q, out, (*mover.Mover).Cancel)
}

func (s *server) failover(ctx context.Context, q question, out *json.Encoder) error {
	return s.askMover(ctx, q, out, (*mover.Mover).FailOver)
}

func (s *server) move(ctx context.Context, q question, out *json.Encoder) error {
	id, err := s.movable(ctx, q)
	if err != nil {
		return err
	}
	var refusal error
	moving, err := s.Mover.Move(ctx, id, q.query.Node, func(name string) error {
		refusal = s.authorize(ctx, q.caller, kubectlapi.MoveClaims, claim{q.claim.namespace, name})
		return refusal
	})
	if err != nil {
		return cmp.Or(refusal, fromCatalog(err))
	}
	return kubectlapi.Reply(out, nil, moving...)
}
