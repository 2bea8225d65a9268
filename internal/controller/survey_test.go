package controller

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestOnlyOneSurveyWaitsForASilentNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := NewNodes(cluster.New(nil), nil)
		nodes.update(t.Context(), []cluster.Member{{Node: "down", DownSince: time.Now()}, {Node: "silent"}, {Node: "well"}})
		peers, err := nodes.All()
		testenv.Must(t, err)
		ask := func(ctx context.Context, p *cluster.Peer) (bool, error) {
			if p.Node != "well" {
				<-ctx.Done()
			}
			return true, ctx.Err()
		}
		for _, want := range []time.Duration{nodes.cluster.Patience, 0} {
			start := time.Now()
			answers, err := survey(t.Context(), nodes, peers, ask)
			testenv.Must(t, errors.Join(err, answers[2].Err))
			if !errors.Is(answers[0].Err, api.ErrUnavailable) || !errors.Is(answers[1].Err, api.ErrUnavailable) || time.Since(start) != want {
				t.Errorf("got %+v after %v, want two nodes unavailable after %v", answers, time.Since(start), want)
			}
		}
		time.Sleep(2 * lateAnswer)
	})
}

func TestNothingIsPlacedBeforeTheNodesAreKnown(t *testing.T) {
	if _, err := NewNodes(cluster.New(nil), nil).place(t.Context(), placement{Name: "v"}); !errors.Is(err, api.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}
