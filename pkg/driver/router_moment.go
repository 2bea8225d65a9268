package driver

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/grpc/metadata"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

const (
	annotationPrefix = driverName + "/"
	atAnnotation     = annotationPrefix + atParameter

	claimKind    = "claim"
	snapshotKind = "VolumeSnapshot"
)

// annotated gives the moment that an object asks for. If that cannot be told,
// it is a past one that the node will refuse.
func annotated(kind string, o cluster.Object) moment {
	m := moment{origin: origin{Kind: kind, Created: o.Created, Gone: o.Gone}}
	m.text, m.past = o.Annotations[atAnnotation]
	for _, name := range slices.Sorted(maps.Keys(o.Annotations)) {
		if name != atAnnotation && strings.HasPrefix(strings.ToLower(name), annotationPrefix) {
			m.Fault = fmt.Sprintf("unknown annotation %.80q: allowed is %s", name, atAnnotation)
		}
	}
	m.past = m.past || m.Gone || m.Fault != ""
	return m
}

// attach gives the context and the parameters with which to ask a node for m.
func (m moment) attach(ctx context.Context, given map[string]string) (context.Context, map[string]string, error) {
	if !m.past {
		return ctx, given, nil
	}
	header, err := json.Marshal(m.origin)
	given = maps.Clone(given)
	given[atParameter] = m.text
	return metadata.AppendToOutgoingContext(ctx, originHeader, string(header)), given, err
}

// refuseUnlessClone stands in for attach where a claim has no source volume.
func (m moment) refuseUnlessClone() error {
	switch {
	case m.Gone || !m.past:
		return nil
	case m.Fault != "":
		return hopeless(m.Kind, invalidf("%s", m.Fault))
	}
	return hopeless(m.Kind, invalidf("the annotation %s needs a dataSource that is another claim, or else belongs on a VolumeSnapshot", atAnnotation))
}

// checkClass refuses a moment that a class would force on all its objects.
func checkClass(given map[string]string) error {
	if _, ok := given[atParameter]; ok {
		return invalidf("a class cannot have the parameter %s: put the annotation %s on the VolumeSnapshot or the claim", atParameter, atAnnotation)
	}
	return nil
}

func unnamed(kind, sidecar string) error {
	return invalidf("the request does not name its %s, so the annotation %s cannot be read: run the %s with --extra-create-metadata", kind, atAnnotation, sidecar)
}
