// Package clustertest runs controllers and node plugins for a test, joined by
// real mutual TLS, with a static list of nodes in place of the API server.
package clustertest

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

var errDown = errors.New("the API server is down")

// Static is a cluster.API that holds what the test has put in it.
type Static struct {
	// Secret is the one that every process reads, and Authority the controller's own.
	*Secret
	Authority *Secret

	mu        sync.Mutex
	down      bool
	members   map[ids.Node]cluster.Member
	watchers  map[*func([]cluster.Member)]bool
	claims    map[string]cluster.Claim
	snapshots map[string]cluster.Object
	warnings  []cluster.Warning
	notices   []cluster.Notice
	owners    map[string]cluster.Owner
	entitled  map[string][]string
}

// newStatic gives an empty cluster.
func newStatic() *Static {
	s := &Static{
		members: map[ids.Node]cluster.Member{}, watchers: map[*func([]cluster.Member)]bool{},
		claims: map[string]cluster.Claim{}, snapshots: map[string]cluster.Object{}, owners: map[string]cluster.Owner{},
		entitled: map[string][]string{},
	}
	s.Secret, s.Authority = &Secret{api: s}, &Secret{api: s}
	return s
}

func (s *Static) lock() (unlock func()) {
	s.mu.Lock()
	return s.mu.Unlock
}

// SetDown makes requests fail, or work again.
func (s *Static) SetDown(down bool) {
	defer s.lock()()
	s.down = down
}

// tokenPrefix is followed by a node's key in the token of its plugin.
const tokenPrefix = "token of "

// NodeOfToken implements cluster.API.
func (s *Static) NodeOfToken(_ context.Context, token string) (ids.Node, error) {
	defer s.lock()()
	node, valid := strings.CutPrefix(token, tokenPrefix)
	switch {
	case s.down:
		return "", errDown
	case !valid:
		return "", errors.New("the API server refuses its token")
	}
	return ids.Node(node), nil
}

// Set adds or changes a member. The controllers know of it when Set returns.
func (s *Static) Set(m cluster.Member) {
	defer s.lock()()
	s.members[m.Node] = m
	s.announce()
}

// Remove drops a member.
func (s *Static) Remove(node ids.Node) {
	defer s.lock()()
	delete(s.members, node)
	s.announce()
}

func (s *Static) announce() {
	for update := range s.watchers {
		(*update)(slices.Collect(maps.Values(s.members)))
	}
}

// WatchNodes implements cluster.API.
func (s *Static) WatchNodes(ctx context.Context, update func([]cluster.Member)) {
	unlock := s.lock()
	s.watchers[&update] = true
	s.announce()
	unlock()
	<-ctx.Done()
	defer s.lock()()
	delete(s.watchers, &update)
}

// SetClaim sets the claim of the volume with some name.
func (s *Static) SetClaim(volumeName string, c cluster.Claim) {
	defer s.lock()()
	s.claims[volumeName] = c
}

// Claim implements cluster.API.
func (s *Static) Claim(_ context.Context, _, _, volumeName string) (cluster.Claim, error) {
	defer s.lock()()
	if s.down {
		return cluster.Claim{}, errors.Join(api.ErrUnavailable, errDown)
	}
	return s.claims[volumeName], nil
}

// SetVolumeSnapshot sets the object of the snapshot with some name.
func (s *Static) SetVolumeSnapshot(snapshotName string, o cluster.Object) {
	defer s.lock()()
	s.snapshots[snapshotName] = o
}

// VolumeSnapshot implements cluster.API.
func (s *Static) VolumeSnapshot(_ context.Context, _, _, snapshotName string) (cluster.Object, error) {
	defer s.lock()()
	if s.down {
		return cluster.Object{}, errors.Join(api.ErrUnavailable, errDown)
	}
	return s.snapshots[snapshotName], nil
}

// VolumeGroupSnapshot implements cluster.API, with the objects of SetVolumeSnapshot.
func (s *Static) VolumeGroupSnapshot(ctx context.Context, namespace, name, groupName string) (cluster.Object, error) {
	return s.VolumeSnapshot(ctx, namespace, name, groupName)
}

// Warn implements cluster.API.
func (s *Static) Warn(_ context.Context, w cluster.Warning) error {
	defer s.lock()()
	if s.down {
		return errDown
	}
	s.warnings = append(s.warnings, w)
	return nil
}

// Warnings gives the reasons of the warnings about a volume so far, or
// about the node of that name.
func (s *Static) Warnings(id string) (reasons []string) {
	defer s.lock()()
	for _, w := range s.warnings {
		if w.Volume.String() == id || w.VolumeName == "" && w.Node == id {
			reasons = append(reasons, w.Reason)
		}
	}
	return reasons
}

// Warning gives the message of the last warning about a volume for a reason, or "".
func (s *Static) Warning(id, reason string) string {
	defer s.lock()()
	for _, w := range slices.Backward(s.warnings) {
		if w.Volume.String() == id && w.Reason == reason {
			return w.Message
		}
	}
	return ""
}

// Inform implements cluster.API.
func (s *Static) Inform(n cluster.Notice) {
	defer s.lock()()
	s.notices = append(s.notices, n)
}

// Notices gives all so far.
func (s *Static) Notices() []cluster.Notice {
	defer s.lock()()
	return slices.Clone(s.notices)
}

// SetOwner sets the owner of the volume with some name.
func (s *Static) SetOwner(volumeName string, o cluster.Owner) {
	defer s.lock()()
	s.owners[volumeName] = o
}

// Owner implements cluster.API.
func (s *Static) Owner(_ context.Context, volumeName string, _ ids.ID) (cluster.Owner, error) {
	defer s.lock()()
	if s.down {
		return cluster.Owner{}, errors.Join(api.ErrUnavailable, errDown)
	}
	return s.owners[volumeName], nil
}

// SetEntitlements sets those of a namespace.
func (s *Static) SetEntitlements(namespace string, entitled ...string) {
	defer s.lock()()
	s.entitled[namespace] = entitled
}

// Entitlements implements cluster.API.
func (s *Static) Entitlements(_ context.Context, namespace string) ([]string, error) {
	defer s.lock()()
	if s.down {
		return nil, errors.Join(api.ErrUnavailable, errDown)
	}
	return s.entitled[namespace], nil
}
