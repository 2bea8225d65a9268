package controller

import (
	"bytes"
	"context"
	"encoding/json"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

// Reports gives what each node says of itself, or why it says nothing.
func (n *Nodes) Reports(ctx context.Context) (reports []kubectlapi.Node, _ error) {
	peers, err := n.All()
	if err != nil {
		return nil, err
	}
	answers, err := survey(ctx, n, peers, func(ctx context.Context, p *cluster.Peer) (report kubectlapi.Node, _ error) {
		var reply bytes.Buffer
		if err := p.API().RunOperation(ctx, kubectlapi.OpNodes, kubectlapi.Query{}, nil, &reply); err != nil {
			return report, err
		}
		err := json.Unmarshal(reply.Bytes(), &report)
		return report, err
	})
	for _, a := range answers {
		// An older plugin misses a volume's ID before it looks at the operation.
		if s := status.Convert(a.Err); s.Code() == codes.InvalidArgument || s.Code() == codes.Unimplemented {
			a.Value = kubectlapi.Node{Name: string(a.Peer.Node), Failure: "its plugin is too old to say"}
		} else if a.Err != nil {
			a.Value = kubectlapi.Node{Name: string(a.Peer.Node), Failure: s.Message()}
		}
		reports = append(reports, a.Value)
	}
	return reports, err
}
