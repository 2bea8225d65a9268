package driver

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/volume/undo"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/mount"
	"github.com/nilfs-csi/nilfs-csi/internal/node"
	"github.com/nilfs-csi/nilfs-csi/internal/pool"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/stream"
	"github.com/nilfs-csi/nilfs-csi/pkg/snapshotter"
)

// The refusals that only this package makes. Package api has the others.
var (
	errSpread = errors.New("a group snapshot is consistent only within one node, so keep its pods together with pod affinity")
	errPools  = errors.New("the volumes are in different pools, and a group snapshot works only within one")
	errRetry  = errors.New("try again")
	errOffset = errors.New("starting_offset is out of range")
)

// codeOf is searched in order. Any other error is Internal.
var codeOf = []struct {
	code   codes.Code
	causes []error
}{
	{codes.InvalidArgument, []error{api.ErrInvalid, api.ErrUnsupported, when.ErrInvalid, stream.ErrDamaged, stream.ErrWrongBase, stream.ErrNewer}},
	{codes.OutOfRange, []error{api.ErrRange, errOffset, when.ErrOutOfRange, snapshotter.ErrTooSmall, syscall.EFBIG}},
	{codes.AlreadyExists, []error{api.ErrConflict}},
	{codes.Aborted, []error{api.ErrToken, errRetry, node.ErrStale}},
	// Only its owner knows whether a volume exists, so this is never NotFound.
	{codes.Unavailable, []error{api.ErrOtherNode, api.ErrUnavailable}},
	{codes.NotFound, []error{pool.ErrNotFound, ids.ErrMalformed, api.ErrNotMounted}},
	// On this code the scheduler tries another node.
	{codes.ResourceExhausted, []error{api.ErrNotHere, pool.ErrFull, pool.ErrCannotReserve, pool.ErrCharged, undo.ErrNoRoom, syscall.ENOSPC, syscall.EDQUOT}},
	{codes.FailedPrecondition, []error{
		api.ErrInUse, api.ErrNotStaged, api.ErrUnfit, errSpread, errPools, pool.ErrNewer, mount.ErrNoKernel, mount.ErrDiskBusy, pool.ErrShared, volume.ErrWrongDisk, volume.ErrFrozen,
		undo.ErrNoLoss, undo.ErrInTheWay, undo.ErrNotMounted,
		nilfs.ErrLocked, nilfs.ErrBusy, nilfs.ErrReadOnly, nilfs.ErrUnsupported,
	}},
	{codes.Unimplemented, []error{api.ErrNoOperation}},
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

// final gives a lack of room another code. The resizer and the snapshotter take
// ResourceExhausted to mean that the call may still be under way, and so keep
// repeating it as it was, even after the user has corrected or deleted the object.
func final(err error, code codes.Code) error {
	if s := status.Convert(err); s.Code() == codes.ResourceExhausted {
		return status.Error(code, s.Message())
	}
	return err
}
