package apiserver

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/controller/doctor"
)

func encodeEach[T any](out *json.Encoder, items []T) error {
	for _, item := range items {
		if err := out.Encode(item); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) listNodes(ctx context.Context, _ question, out *json.Encoder) error {
	nodes, err := s.nodes.Reports(ctx)
	if err != nil {
		return fromCatalog(err)
	}
	return encodeEach(out, nodes)
}

func (s *server) diagnose(ctx context.Context, _ question, out *json.Encoder) error {
	nodes, err := s.nodes.Reports(ctx)
	if err != nil {
		return fromCatalog(err)
	}
	return encodeEach(out, slices.Concat(doctor.Nodes(nodes), doctor.Classes(ctx, s.Kubernetes, s.Classes, nodes), doctor.Archives(ctx, s.Archives)))
}
