package driver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// The ways in which the driver itself refuses a call.
var (
	errInvalid     = errors.New("invalid argument")
	errUnsupported = errors.New("not supported")
	errRange       = errors.New("size out of range")
	errConflict    = errors.New("already exists")
	errInUse       = errors.New("in use")
	errNotStaged   = errors.New("not staged")
	errNotMounted  = errors.New("is not mounted")
	errNotHere     = errors.New("cannot provision on this node")
	errOtherNode   = errors.New("belongs to another node")
	errUnfit       = errors.New("cannot be used in that way")
	errSpread      = errors.New("a group snapshot is consistent only within one node, so keep its pods together with pod affinity")
	errRetry       = errors.New("try again")
	errOffset      = errors.New("starting_offset is out of range")
	errToken       = errors.New("invalid starting_token")
)

// codeOf is searched in order. Any other error is Internal.
var codeOf = []struct {
	code   codes.Code
	causes []error
}{
	{codes.InvalidArgument, []error{errInvalid, errUnsupported, snapshotter.ErrInGroup, when.ErrInvalid, stream.ErrDamaged, stream.ErrWrongBase, stream.ErrNewer}},
	{codes.OutOfRange, []error{errRange, errOffset, when.ErrOutOfRange, snapshotter.ErrTooSmall, syscall.EFBIG}},
	{codes.AlreadyExists, []error{errConflict}},
	{codes.Aborted, []error{errToken, errRetry}},
	// Only its owner knows whether a volume exists, so this is never NotFound.
	{codes.Unavailable, []error{errOtherNode, cluster.ErrUnavailable}},
	{codes.NotFound, []error{pool.ErrNotFound, ids.ErrMalformed, errNotMounted}},
	// On this code the scheduler tries another node.
	{codes.ResourceExhausted, []error{errNotHere, pool.ErrFull, syscall.ENOSPC, syscall.EDQUOT}},
	{codes.FailedPrecondition, []error{
		errInUse, errNotStaged, errUnfit, errSpread, pool.ErrNewer, mount.ErrNoKernel, mount.ErrDiskBusy, pool.ErrShared, volume.ErrWrongDisk,
		nilfs.ErrLocked, nilfs.ErrBusy, nilfs.ErrReadOnly, nilfs.ErrUnsupported,
	}},
	{codes.DeadlineExceeded, []error{context.DeadlineExceeded}},
	{codes.Canceled, []error{context.Canceled}},
}

func toStatus(err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	// The sidecars and the kubelet put it in Events.
	message := display.Plain(strings.ReplaceAll(err.Error(), "\n", "; "))
	for _, row := range codeOf {
		for _, cause := range row.causes {
			if errors.Is(err, cause) {
				return status.Error(row.code, message)
			}
		}
	}
	return status.Error(codes.Internal, message)
}

func invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", errInvalid, fmt.Errorf(format, args...))
}

func missing(field string) error { return invalidf("%s is missing", field) }

// absent reports whether an error means that an ID names nothing, anywhere.
func absent(err error) bool {
	return errors.Is(err, pool.ErrNotFound) || errors.Is(err, ids.ErrMalformed)
}
