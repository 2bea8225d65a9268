package driver_test

import (
	"fmt"

	"github.com/anishathalye/porcupine"
	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// A family is one volume's name and a few snapshots' names, for which some
// clients compete. Its history must be that of the model, in an order that
// agrees with the clock.
const (
	families         = 16
	clientsPerFamily = 4
	snapshotNames    = 3
)

type verb string

const (
	create    verb = "create"
	remove    verb = "delete"
	get       verb = "get"
	expand    verb = "expand"
	stage     verb = "stage"
	publish   verb = "publish"
	unpublish verb = "unpublish"
	unstage   verb = "unstage"
	stats     verb = "stats"
	write     verb = "write"
	read      verb = "read"
	clone     verb = "clone"
	restore   verb = "restore"
	// A snapshot takes its content at one moment of its call, and is listed from a later one.
	capture       verb = "capture"
	snapshot      verb = "snapshot"
	dropSnapshot  verb = "delete snapshot"
	listSnapshots verb = "list snapshots"
)

type input struct {
	verb         verb
	volume       string // the ID that the client knows, which may be out of date
	client, slot int
	value        int64 // a size, or what to write
}

type output struct {
	code   codes.Code
	volume string
	value  int64 // a size, what was read, or a bit for each snapshot
}

type copied struct {
	source  string // empty if there is none
	content int64
}

type model struct {
	volume            string // empty if there is none
	size, content     int64
	staged, published bool
	snapshots         [snapshotNames]copied
	captured          [clientsPerFamily]copied
}

// step gives what a call must answer. Only a new volume's ID is the driver's choice.
func (m *model) step(in input, newID string) output {
	switch kept := &m.snapshots[in.slot]; in.verb {
	case create:
		if m.volume == "" {
			for _, s := range m.snapshots {
				if s.source == newID {
					return output{volume: "an ID that no snapshot has as its source"}
				}
			}
			m.volume, m.size, m.content = newID, drivertest.Size, 0
		}
		return output{volume: m.volume, value: m.size}
	case capture:
		m.captured[in.client] = copied{m.volume, m.content}
		return output{}
	case snapshot:
		taken := m.captured[in.client]
		m.captured[in.client] = copied{}
		switch {
		case kept.source != "" && kept.source != in.volume:
			return output{code: codes.AlreadyExists}
		case kept.source != "":
		case in.volume != m.volume:
			return output{code: codes.NotFound}
		case taken.source != in.volume:
			return output{volume: "a snapshot that is captured first"}
		default:
			*kept = taken
		}
		return output{}
	case dropSnapshot:
		*kept = copied{}
		return output{}
	case restore:
		if kept.source == "" {
			return output{code: codes.NotFound}
		}
		return output{value: kept.content}
	case listSnapshots:
		var slots int64
		for i, s := range m.snapshots {
			if s.source == in.volume {
				slots |= 1 << i
			}
		}
		return output{value: slots}
	}
	if in.volume == m.volume {
		return m.stepOnVolume(in)
	} else if in.verb == remove || in.verb == unpublish || in.verb == unstage {
		return output{}
	}
	return output{code: codes.NotFound}
}

func (m *model) stepOnVolume(in input) (out output) {
	switch in.verb {
	case remove:
		if m.staged {
			return output{code: codes.FailedPrecondition}
		}
		m.volume = ""
	case get:
		out.value = m.size
	case expand:
		m.size = max(m.size, in.value)
		out.value = m.size
	case stage:
		m.staged = true
	case publish:
		m.staged, m.published = true, true
	case unpublish:
		m.published = false
	case unstage:
		m.staged = false
	case clone:
		out.value = m.content
	case stats, write, read:
		switch {
		case !m.published:
			out.code = codes.NotFound
		case in.verb == write:
			m.content = in.value
		case in.verb == read:
			out.value = m.content
		}
	}
	return out
}

var familyModel = porcupine.Model{
	Init: func() any { return model{} },
	Step: func(state, in, out any) (bool, any) {
		m, got := state.(model), out.(output)
		return m.step(in.(input), got.volume) == got, m
	},
	DescribeOperation: func(in, out any) string { return fmt.Sprintf("%+v -> %+v", in, out) },
}
