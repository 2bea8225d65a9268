package driver

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

const (
	// atParameter asks for a past moment. The controller turns the annotation into
	// it, so a node that is too old to know of it refuses the call.
	atParameter = "at"
	// originHeader carries an origin, as JSON, beside atParameter.
	originHeader = "nilfs-csi-origin-bin"
	// clockSlack is how far the clocks of a node and the API server may differ.
	clockSlack = 5 * time.Second
)

// origin is what the controller knows of the object behind a request.
type origin struct {
	Kind    string    `json:"kind"`
	Created time.Time `json:"created"` // in whole seconds
	// Fault is what is wrong with its annotations. The node reports it, since
	// only that knows the range available.
	Fault string `json:"fault,omitempty"`
	// Gone says that the object is deleted. A sidecar then retries only to learn
	// the ID of what it has to remove, and nothing new may be made.
	Gone bool `json:"gone,omitempty"`
}

// moment is the state of its source that a request asks for.
type moment struct {
	origin
	past bool
	text string
}

func momentOf(ctx context.Context, given map[string]string) (m moment, _ error) {
	if m.text, m.past = given[atParameter]; !m.past {
		return m, nil
	}
	m.Created = time.Now()
	for _, header := range metadata.ValueFromIncomingContext(ctx, originHeader) {
		if err := json.Unmarshal([]byte(header), &m.origin); err != nil {
			return m, invalidf("header %s: %w", originHeader, err)
		}
	}
	m.Created = m.Created.UTC()
	return m, nil
}

// matches reports whether a retry may be answered with what was made for at.
func (m moment) matches(at string) bool {
	return m.Gone || m.Fault == "" && m.text == at && m.past == (at != "")
}

// ready waits until no checkpoint that the moment stands for is still to come.
func (m moment) ready(ctx context.Context) (snapshotter.Moment, error) {
	if !m.past {
		return snapshotter.Moment{}, nil
	}
	w, _ := when.Parse(m.text, nil) // find reports an error, with the range
	if t, ok := w.Moment(m.Created); ok && t.Before(m.Created.Add(time.Second)) {
		early := time.Until(t)
		if early > clockSlack {
			return snapshotter.Moment{}, fmt.Errorf("%q is %w yet: the node's clock is at least %v behind the API server's",
				m.text, cluster.ErrUnavailable, early.Truncate(time.Second))
		}
		select {
		case <-time.After(early):
		case <-ctx.Done():
			return snapshotter.Moment{}, ctx.Err()
		}
	}
	return snapshotter.Moment{At: m.text, Find: m.find}, nil
}

func (m moment) find(c nilfs.Control) (nilfs.Checkpoint, error) {
	if m.Gone {
		return nilfs.Checkpoint{}, invalidf("the %s no longer exists, or its UID is not in the request's name", m.Kind)
	}
	cp, err := m.resolve(c)
	switch {
	case !errors.Is(err, errInvalid) && !errors.Is(err, when.ErrOutOfRange):
		return cp, err
	case m.Kind == "":
		return cp, fmt.Errorf("parameter %s: %w", atParameter, err)
	}
	return cp, hopeless(m.Kind, err)
}

func (m moment) resolve(c nilfs.Control) (nilfs.Checkpoint, error) {
	refuse := func(cause error) (nilfs.Checkpoint, error) {
		available, err := when.Available(c, m.Created)
		if err == nil {
			err = fmt.Errorf("%w; %s", cause, available)
		}
		return nilfs.Checkpoint{}, err
	}
	tooLate := fmt.Errorf("%w: %q is later than the request, which was created at %s", when.ErrOutOfRange, m.text, m.Created.Format(time.RFC3339))
	w, err := when.Parse(m.text, nil)
	switch {
	case m.Fault != "":
		return refuse(invalidf("%s", m.Fault))
	case err != nil:
		return refuse(invalidf("%w", err))
	}
	now := m.Created
	if t, ok := w.Moment(now); ok && t.After(now) {
		// The object may be up to a second younger than its timestamp.
		if !t.Before(now.Truncate(time.Second).Add(time.Second)) {
			return refuse(tooLate)
		}
		now = t
	}
	cp, err := w.Resolve(c, now)
	// Otherwise a number that is too high would be retried until some checkpoint got it.
	if err == nil && m.Kind != "" && cp.Time.After(now.Add(clockSlack)) {
		return refuse(tooLate)
	}
	return cp, err
}

// hopeless tells the owner of an object that the sidecar's retries will not help.
func hopeless(kind string, err error) error {
	return fmt.Errorf("%w; delete the %s and make a new one", err, kind)
}
