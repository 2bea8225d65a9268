package when

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// clockSlack is how far the clocks of a node and the API server may differ.
const clockSlack = 5 * time.Second

// Request is the state of its source that a snapshot or a clone asks for. The
// zero Request is for the present.
type Request struct {
	Past bool
	// Text is the moment as it was written.
	Text string
	// Kind is that of the Kubernetes object that asks, and empty if there is none.
	Kind string
	// Created is the time from which an age counts back. An object's has whole seconds.
	Created time.Time
	// Fault is what is wrong with the object's annotations. Resolve reports it,
	// together with the range available.
	Fault string
	// Gone says that the object is deleted. A sidecar then retries only to learn
	// the ID of what it has to remove, and nothing new may be made.
	Gone bool
}

// Matches reports whether a retry may be answered with what was made for at.
func (r Request) Matches(at string) bool {
	return r.Gone || r.Fault == "" && r.Text == at && r.Past == (at != "")
}

// Wait waits until no checkpoint that the moment stands for is still to come.
func (r Request) Wait(ctx context.Context) error {
	if !r.Past {
		return nil
	}
	w, _ := Parse(r.Text, nil) // Resolve reports an error, with the range
	if t, ok := w.Moment(r.Created); ok && t.Before(r.Created.Add(time.Second)) {
		early := time.Until(t)
		if early > clockSlack {
			return fmt.Errorf("%q is %w yet: the node's clock is at least %v behind the API server's",
				r.Text, api.ErrUnavailable, early.Truncate(time.Second))
		}
		select {
		case <-time.After(early):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Resolve finds the checkpoint of a request for the past.
func (r Request) Resolve(c nilfs.Control) (nilfs.Checkpoint, error) {
	if r.Gone {
		return nilfs.Checkpoint{}, api.Invalidf("the %s no longer exists, or its UID is not in the request's name", r.Kind)
	}
	cp, err := r.resolve(c)
	switch {
	case !errors.Is(err, api.ErrInvalid) && !errors.Is(err, ErrOutOfRange):
		return cp, err
	case r.Kind == "":
		return cp, fmt.Errorf("parameter %s: %w", api.AtParameter, err)
	}
	return cp, r.Permanent(err)
}

func (r Request) resolve(c nilfs.Control) (nilfs.Checkpoint, error) {
	refuse := func(cause error) (nilfs.Checkpoint, error) {
		available, err := Available(c, r.Created)
		if err == nil {
			err = fmt.Errorf("%w; %s", cause, available)
		}
		return nilfs.Checkpoint{}, err
	}
	tooLate := fmt.Errorf("%w: %q is later than the request, which was created at %s", ErrOutOfRange, r.Text, r.Created.Format(time.RFC3339))
	w, err := Parse(r.Text, nil)
	switch {
	case r.Fault != "":
		return refuse(api.Invalidf("%s", r.Fault))
	case err != nil:
		return refuse(api.Invalidf("%w", err))
	}
	now := r.Created
	if t, ok := w.Moment(now); ok && t.After(now) {
		// The object may be up to a second younger than its timestamp.
		if !t.Before(now.Truncate(time.Second).Add(time.Second)) {
			return refuse(tooLate)
		}
		now = t
	}
	answer, err := w.Resolve(c, now)
	cp := answer.Checkpoint
	// Otherwise a number that is too high would be retried until some checkpoint got it.
	if err == nil && r.Kind != "" && !w.IsPresent() && cp.Time.After(now.Add(clockSlack)) {
		return refuse(tooLate)
	}
	return cp, err
}

// Absolute gives the moment in a form that means the same at any later time.
// It is empty for the present, and where the request is at fault.
func (r Request) Absolute() string {
	w, err := Parse(r.Text, nil)
	if !r.Past || err != nil || w.IsPresent() {
		return ""
	}
	if t, ok := w.Moment(r.Created); ok {
		return t.UTC().Format(time.RFC3339Nano)
	}
	return r.Text
}

// Permanent tells the owner of an object that the sidecar's retries will not help.
func (r Request) Permanent(err error) error {
	return fmt.Errorf("%w; delete the %s and make a new one", err, r.Kind)
}
