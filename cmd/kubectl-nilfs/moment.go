package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
)

// moment is a flag for WHEN, in a form that means the same in the cluster. An age
// stays one, so that this machine's clock plays no part.
type moment string

func (m *moment) Set(typed string) (err error) {
	*m, err = parseMoment(typed, time.Now())
	return err
}

func (m *moment) String() string { return string(*m) }

func (*moment) Type() string { return "WHEN" }

func parseMoment(typed string, now time.Time) (moment, error) {
	if _, err := when.Parse(typed, nil); err == nil {
		return moment(typed), nil
	}
	w, err := when.Parse(typed, now.Location())
	if err != nil {
		return "", err
	}
	t, ok := w.Moment(now)
	if !ok {
		return "", errors.New("the clocks change at that time today; add an offset such as +02:00")
	}
	return moment(t.Format(time.RFC3339Nano)), nil
}

// isNow reports whether m is an age of 0.
func (m moment) isNow() bool {
	w, err := when.Parse(string(m), nil)
	now := time.Now()
	t, ok := w.Moment(now)
	return err == nil && ok && t.Equal(now)
}

func requireMoment(cmd *cobra.Command, m *moment, name, usage string) {
	cmd.Flags().Var(m, name, usage)
	cobra.CheckErr(cmd.MarkFlagRequired(name))
}

// checkpointRef gives the WHEN that names p exactly.
func checkpointRef(p kubectlapi.Point) string { return fmt.Sprintf("cp:%d", p.Checkpoint) }
