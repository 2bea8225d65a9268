package browse

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// timeline is all that the page shows of a claim's past, but for files.
type timeline struct {
	// Volume keeps later requests from reaching another claim of the same name.
	Volume  string    `json:"volume"`
	Now     time.Time `json:"now"`
	Moments []moment  `json:"moments"`
	// Archived are those of its archive, of which the volume may have some too.
	Archived []kubectlapi.ArchivedMoment `json:"archived"`
	Summary  string                      `json:"summary"`
	Warnings []string                    `json:"warnings"`
}

type moment struct {
	kubectlapi.Moment
	Note    string `json:"note"`
	Unusual bool   `json:"unusual"`
}

func (s *server) timeline(ctx context.Context, r request) (t timeline, _ error) {
	rows, err := kubectlapi.CallAll[kubectlapi.Moment](ctx, s, kubectlapi.OpTimeline, r.claim, kubectlapi.Query{})
	if err != nil {
		return t, err
	}
	names := s.SnapshotNames(ctx, r.claim)
	for _, row := range rows {
		t.Moments = append(t.Moments, moment{row, row.KeptAs(names), kubectlapi.Unusual(row.Losses)})
	}
	present, err := kubectlapi.Call[kubectlapi.Resolved](ctx, s, kubectlapi.OpResolve, r.claim, kubectlapi.Query{})
	if t.Volume, t.Now = present.Volume, time.Now(); err != nil {
		t.Warnings = append(t.Warnings, "Its present cannot be read: "+err.Error())
	}
	if err := s.addStatus(ctx, r.claim, &t); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		t.Warnings = append(t.Warnings, "Its status or its archive is not shown: "+err.Error())
	}
	return t, nil
}

func (s *server) addStatus(ctx context.Context, claim string, t *timeline) error {
	status, err := kubectlapi.Call[kubectlapi.Status](ctx, s, kubectlapi.OpStatus, claim, kubectlapi.Query{})
	if err != nil {
		return err
	}
	t.Summary = fmt.Sprintf("Node: %s. Files: %s of %s. History: %s.", status.Node, display.Bytes(status.Live), display.Bytes(status.Size), display.Bytes(status.History))
	if t.Warnings = append(t.Warnings, status.Warnings()...); status.Archive == nil {
		return nil
	}
	all, err := kubectlapi.Call[kubectlapi.Archives](ctx, s, kubectlapi.OpArchives, claim, kubectlapi.Query{})
	for _, a := range all.Archives {
		if a.Volume == t.Volume && a.Store == status.Archive.Store {
			t.Archived = a.Moments
		}
	}
	t.Warnings = append(t.Warnings, all.Failures...)
	return err
}
