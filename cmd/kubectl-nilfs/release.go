package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	groupsnapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumegroupsnapshot/v1"
	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

// leftover is an object of a node that is gone, and the one that it is bound to.
type leftover struct {
	Resource string `json:"resource"`
	Name     string `json:"name"`
	// User is RESOURCE NAMESPACE/NAME, unless there is none.
	User string `json:"user,omitempty"`

	release func(context.Context) error
}

// releasable is the part of a typed client that releasing needs.
type releasable[T any] interface {
	deleter
	Get(ctx context.Context, name string, options metav1.GetOptions) (T, error)
	Patch(ctx context.Context, name string, pt types.PatchType, data []byte, options metav1.PatchOptions, subresources ...string) (T, error)
}

// binding describes one kind of object, and the kind that is bound to it.
type binding[Object, User metav1.Object] struct {
	resource, policy, userResource string
	objects                        releasable[Object]
	users                          func(namespace string) releasable[User]
}

// leftover releases with the policy Retain, with which no sidecar waits for the node to agree.
func (b binding[Object, User]) leftover(ctx context.Context, name string, ref *corev1.ObjectReference) (leftover, error) {
	l := leftover{Resource: b.resource, Name: name}
	if ref != nil && ref.Name != "" {
		// One that was made again under its old name is another's.
		if user, err := b.users(ref.Namespace).Get(ctx, ref.Name, metav1.GetOptions{}); err == nil && user.GetUID() == ref.UID {
			l.User = fmt.Sprintf("%s %s/%s", b.userResource, ref.Namespace, ref.Name)
		} else if err := unlessAbsent(err); err != nil {
			return l, err
		}
	}
	l.release = func(ctx context.Context) error {
		_, err := b.objects.Patch(ctx, name, types.MergePatchType, fmt.Appendf(nil, `{"spec": {%q: "Retain"}}`, b.policy), metav1.PatchOptions{})
		if err == nil && l.User != "" {
			err = unlessAbsent(b.users(ref.Namespace).Delete(ctx, ref.Name, *metav1.NewPreconditionDeleteOptions(string(ref.UID))))
		}
		if err == nil {
			err = b.objects.Delete(ctx, name, metav1.DeleteOptions{})
		}
		return unlessAbsent(err)
	}
	return l, nil
}

func unlessAbsent(err error) error {
	if apierrors.IsNotFound(err) {
		return nil
	}
	return err
}

func (p *plugin) releaseNodeCommand() *cobra.Command {
	var yes bool
	cmd := &cobra.Command{
		Use:   "release-node NODE",
		Short: "Remove from Kubernetes the claims and snapshots of a node that is gone for good",
		Long: `Remove from Kubernetes the claims and snapshots of a node that is gone for good.

It asks nothing of the driver and touches no disk. It leaves what has moved to
another node, and the claims that have a standby or an archive to fail over to.`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, node := cmd.Context(), ids.NodeOf(args[0])
			found, err := p.leftovers(ctx, node)
			if err != nil {
				return err
			}
			verb := "would delete"
			if yes {
				verb = "deleted"
				for _, l := range found {
					if err := l.release(ctx); err != nil {
						return fmt.Errorf("%s %s: %w", l.Resource, l.Name, err)
					}
				}
			}
			if len(found) == 0 {
				p.notef("No volume or snapshot is left to release on %s.", node)
			} else if !yes {
				defer p.notef("Nothing was changed. Add --yes to go ahead.")
			}
			return p.show(found, func(w io.Writer) {
				for _, l := range found {
					fmt.Fprintln(w, verb, l.Resource, strings.TrimSuffix(l.Name+" and "+l.User, " and "))
				}
			})
		},
	}
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "go ahead, and do not only list them")
	return cmd
}

// belongings gives a function that reports whether an ID names something that is lost with a node.
func (p *plugin) belongings(ctx context.Context, node ids.Node) (func(kind ids.Kind, id, volume string) bool, error) {
	// Anyone can label a ConfigMap in a namespace of their own. The driver's own is the one that its chart has named.
	driver, err := p.api.CSIDrivers().Get(ctx, api.DriverName, metav1.GetOptions{})
	driverNamespace := driver.Annotations[kubectlapi.NamespaceAnnotation]
	if err != nil || driverNamespace == "" {
		return func(kind ids.Kind, text, _ string) bool {
			id, err := ids.Parse(kind, text)
			return err == nil && id.Node == node
		}, unlessAbsent(err)
	}
	placements, err := p.api.ConfigMaps(driverNamespace).List(ctx, metav1.ListOptions{LabelSelector: kubectlapi.PlacementLabel})
	if err != nil {
		return nil, err
	}
	owners, replicated := map[string]ids.Node{}, map[string]bool{}
	for _, m := range placements.Items {
		for id := range strings.FieldsSeq(m.Data["ids"]) {
			owners[id], replicated[id] = ids.Node(m.Data["owner"]), m.Data["replicated"] != "" && m.Data["owner"] == string(node)
		}
	}
	return func(kind ids.Kind, text, volume string) bool {
		id, err := ids.Parse(kind, text)
		if kind == ids.Volume && replicated[text] {
			p.notef("Leaving %s, which has a standby or an archive: see kubectl nilfs failover.", text)
		}
		return err == nil && cmp.Or(owners[text], id.Node) == node && !replicated[volume]
	}, nil
}

func (p *plugin) leftovers(ctx context.Context, node ids.Node) (found []leftover, _ error) {
	nodes, err := p.api.Nodes().List(ctx, metav1.ListOptions{LabelSelector: api.TopologyKey + "=" + string(node)})
	if err != nil {
		return nil, err
	} else if len(nodes.Items) > 0 {
		return nil, fmt.Errorf("the node %s still exists: if it will never come back, delete it first", nodes.Items[0].Name)
	}
	lost, err := p.belongings(ctx, node)
	if err != nil {
		return nil, err
	}
	snapshots, snapshotsErr := p.api.VolumeSnapshotContents().List(ctx, metav1.ListOptions{})
	groups, groupsErr := p.api.VolumeGroupSnapshotContents().List(ctx, metav1.ListOptions{})
	volumes, err := p.api.PersistentVolumes().List(ctx, metav1.ListOptions{})
	if err = cmp.Or(unlessAbsent(snapshotsErr), unlessAbsent(groupsErr), err); err != nil {
		return nil, err
	}
	found = []leftover{}
	add := func(l leftover, failure error) { found, err = append(found, l), cmp.Or(err, failure) }
	// A group with a member that is safe elsewhere stays, since its members would go with it.
	spared := map[string]bool{}
	for _, c := range snapshots.Items {
		s := ptr.Deref(c.Status, snapshotv1.VolumeSnapshotContentStatus{})
		if c.Spec.Driver != api.DriverName || !lost(ids.Snapshot, ptr.Deref(s.SnapshotHandle, ""), ptr.Deref(c.Spec.Source.VolumeHandle, "")) {
			spared[ptr.Deref(s.VolumeGroupSnapshotHandle, "")] = true
			continue
		}
		add(binding[*snapshotv1.VolumeSnapshotContent, *snapshotv1.VolumeSnapshot]{
			"volumesnapshotcontent", "deletionPolicy", "volumesnapshot", p.api.VolumeSnapshotContents(),
			func(namespace string) releasable[*snapshotv1.VolumeSnapshot] { return p.api.VolumeSnapshots(namespace) },
		}.leftover(ctx, c.Name, &c.Spec.VolumeSnapshotRef))
	}
	for _, c := range groups.Items {
		id := ptr.Deref(ptr.Deref(c.Status, groupsnapshotv1.VolumeGroupSnapshotContentStatus{}).VolumeGroupSnapshotHandle, "")
		if c.Spec.Driver == api.DriverName && lost(ids.Group, id, "") && !spared[id] {
			add(binding[*groupsnapshotv1.VolumeGroupSnapshotContent, *groupsnapshotv1.VolumeGroupSnapshot]{
				"volumegroupsnapshotcontent", "deletionPolicy", "volumegroupsnapshot", p.api.VolumeGroupSnapshotContents(),
				func(namespace string) releasable[*groupsnapshotv1.VolumeGroupSnapshot] {
					return p.api.VolumeGroupSnapshots(namespace)
				},
			}.leftover(ctx, c.Name, &c.Spec.VolumeGroupSnapshotRef))
		}
	}
	for _, pv := range volumes.Items {
		source, owner := ptr.Deref(pv.Spec.CSI, corev1.CSIPersistentVolumeSource{}), ids.Node(pv.Labels[kubectlapi.OwnerLabel])
		if source.Driver == api.DriverName && cmp.Or(owner, node) == node && lost(ids.Volume, source.VolumeHandle, source.VolumeHandle) {
			add(binding[*corev1.PersistentVolume, *corev1.PersistentVolumeClaim]{
				"persistentvolume", "persistentVolumeReclaimPolicy", "persistentvolumeclaim", p.api.PersistentVolumes(),
				func(namespace string) releasable[*corev1.PersistentVolumeClaim] {
					return p.api.PersistentVolumeClaims(namespace)
				},
			}.leftover(ctx, pv.Name, pv.Spec.ClaimRef))
		}
	}
	return found, err
}
