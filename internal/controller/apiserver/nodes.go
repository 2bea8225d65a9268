package apiserver

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/doctor"
)

func (s *server) listNodes(ctx context.Context, _ question, out *json.Encoder) error {
	nodes, err := s.nodes.Reports(ctx)
	if err != nil {
		return fromCatalog(err)
	}
	return kubectlapi.Reply(out, nil, nodes...)
}

func (s *server) diagnose(ctx context.Context, _ question, out *json.Encoder) error {
	nodes, err := s.nodes.Reports(ctx)
	if err != nil {
		return fromCatalog(err)
	}
	return kubectlapi.Reply(out, nil, slices.Concat(doctor.Nodes(nodes), doctor.Classes(ctx, s.Kubernetes, s.Classes, nodes), doctor.Archives(ctx, s.Archives))...)
}
