package apiserver

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
)

func fromCatalog(err error) error {
	if errors.Is(err, api.ErrUnavailable) {
		return apierrors.NewServiceUnavailable(err.Error())
	}
	return apierrors.NewBadRequest(err.Error())
}

// covers reports whether the grant that was checked is one for the archive's claim.
func (q question) covers(e catalog.Entry) bool {
	return q.claim.name == kubectlapi.AnyClaim || q.claim.name == e.Claim().Name
}

func (s *server) archives(ctx context.Context, q question, out *json.Encoder) error {
	who, err := s.entitled(ctx, q.claim.namespace)
	if err != nil {
		return err
	}
	if len(s.Archives.Names()) == 0 {
		return apierrors.NewBadRequest("the driver has no store for archives: an administrator adds one to the chart's archives")
	}
	var entries []catalog.Entry
	var failures []error
	if q.query.Path == "" {
		entries, failures = s.Archives.List(ctx, who)
	} else if e, err := s.Archives.Open(ctx, who, q.query.Path); err != nil {
		return fromCatalog(err)
	} else {
		entries = append(entries, e)
	}
	reply := kubectlapi.Archives{Archives: []kubectlapi.Archive{}}
	for _, e := range entries {
		if q.covers(e) {
			reply.Archives = append(reply.Archives, e.Describe(q.query.Path != "" || q.claim.name != kubectlapi.AnyClaim))
		}
	}
	for _, err := range failures {
		reply.Failures = append(reply.Failures, err.Error())
	}
	return out.Encode(reply)
}

func (s *server) recall(ctx context.Context, q question, out *json.Encoder) error {
	who, err := s.entitled(ctx, q.claim.namespace)
	if err != nil {
		return err
	}
	if q.query.Path != "" {
		return s.recallArchived(ctx, who, q, out)
	}
	volume, err := s.volume(ctx, q.claim)
	if err != nil {
		return err
	}
	switch resolved, _, err := s.nodes.Recall(ctx, s.Archives, who, volume, q.query.At); {
	case errors.Is(err, api.ErrUnavailable):
		return fromCatalog(err)
	case err != nil:
		node, _ := s.nodes.Owner(volume) // it is only for the message
		return fromNode(node, err)
	default:
		return out.Encode(resolved)
	}
}

func (s *server) recallArchived(ctx context.Context, who catalog.Entitled, q question, out *json.Encoder) error {
	at, atErr := when.Parse(cmp.Or(q.query.At, "now"), nil)
	e, err := s.Archives.Open(ctx, who, q.query.Path)
	if err := cmp.Or(atErr, err); err != nil {
		return fromCatalog(err)
	} else if !q.covers(e) {
		return apierrors.NewBadRequest("that archive is not of the claim " + q.claim.String())
	}
	resolved, _, err := e.Resolve(at, time.Now())
	if err != nil {
		return fromCatalog(err)
	}
	return out.Encode(resolved)
}
