package api

import (
	"errors"
	"fmt"
)

// The ways in which the driver refuses a call. Package driver gives each its gRPC code.
var (
	ErrInvalid     = errors.New("invalid argument")
	ErrUnsupported = errors.New("not supported")
	ErrRange       = errors.New("size out of range")
	ErrConflict    = errors.New("already exists")
	ErrInUse       = errors.New("in use")
	ErrNotStaged   = errors.New("not staged")
	ErrNotMounted  = errors.New("is not mounted")
	ErrNotHere     = errors.New("cannot provision on this node")
	ErrOtherNode   = errors.New("belongs to another node")
	ErrUnfit       = errors.New("cannot be used in that way")
	ErrToken       = errors.New("invalid starting_token")
	ErrNoOperation = errors.New("it has no operation")
	// ErrUnavailable means that the answer depends on something out of reach.
	ErrUnavailable = errors.New("unavailable")
)

// Invalidf gives an error that wraps ErrInvalid.
func Invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrInvalid, fmt.Errorf(format, args...))
}

// Missing says that a request lacks a field.
func Missing(field string) error { return Invalidf("%s is missing", field) }
