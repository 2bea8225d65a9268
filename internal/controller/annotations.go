package controller

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"k8s.io/klog/v2"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/when"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

const (
	annotationPrefix = api.DriverName + "/"
	atAnnotation     = annotationPrefix + api.AtParameter

	claimKind    = "claim"
	snapshotKind = "VolumeSnapshot"
	groupKind    = "VolumeGroupSnapshot"
)

// annotated gives the moment that an object asks for. If that cannot be told,
// it is a past one that the node will refuse. What a snapshot has inherited was
// meant for its claim, and has acted there.
func annotated(kind string, o cluster.Object) when.Request {
	o.Annotations = maps.Clone(o.Annotations)
	maps.DeleteFunc(o.Annotations, func(name, value string) bool {
		theirs, inherited := o.Inherited[name]
		return inherited && theirs == value
	})
	m := when.Request{Kind: kind, Created: o.Created, Gone: o.Gone}
	m.Text, m.Past = o.Annotations[atAnnotation]
	for _, name := range slices.Sorted(maps.Keys(o.Annotations)) {
		if name != atAnnotation && (name != api.ScheduleAnnotation || kind != claimKind) && strings.HasPrefix(strings.ToLower(name), annotationPrefix) {
			m.Fault = fmt.Sprintf("unknown annotation %.80q: allowed is %s", name, atAnnotation)
		}
	}
	m.Past = m.Past || m.Gone || m.Fault != ""
	return m
}

// refusePast checks a claim that has no source volume, and so no past to ask for.
func refusePast(m when.Request) error {
	switch {
	case m.Gone || !m.Past:
		return nil
	case m.Fault != "":
		return m.Permanent(api.Invalidf("%s", m.Fault))
	}
	return m.Permanent(api.Invalidf("the annotation %s needs a dataSource that is another claim, or else belongs on a VolumeSnapshot", atAnnotation))
}

// checkClass refuses a moment that a class would force on all its objects.
func checkClass(given map[string]string) error {
	if _, ok := given[api.AtParameter]; ok {
		return api.Invalidf("a class cannot have the parameter %s: put the annotation %s on the VolumeSnapshot or the claim", api.AtParameter, atAnnotation)
	}
	return nil
}

func unnamed(kind, sidecar string) error {
	return api.Invalidf("the request does not name its %s, so the annotation %s cannot be read: run the %s with --extra-create-metadata", kind, atAnnotation, sidecar)
}

// explainTime bounds the question that explain puts to a node.
const explainTime = 10 * time.Second

// explain tells the owner of an object which checkpoint of a volume it has got for
// its moment. The node holds that checkpoint, so asking again gives the same one.
func (r Router) explain(ctx context.Context, volumeID string, m when.Request, n cluster.Notice) {
	at := m.Absolute()
	volume, err := ids.Parse(ids.Volume, volumeID)
	if at == "" || m.Gone || err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, explainTime)
	defer cancel()
	resolved, err := r.nodes.Resolve(ctx, volume, at)
	if err != nil {
		klog.ErrorS(err, "Cannot tell which checkpoint stands for a moment", "volume", volumeID, "at", at)
		return
	}
	n.Reason, n.Message = "MomentResolved", holds(resolved)
	r.objects.Inform(n)
}
