package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"strconv"
	"strings"
	"time"

	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

const (
	claimKind    = "PersistentVolumeClaim"
	snapshotKind = "VolumeSnapshot"
	atAnnotation = kubectlapi.Group + "/at"
	selectedNode = "volume.kubernetes.io/selected-node"
)

func isReady(s *snapshotv1.VolumeSnapshot) bool {
	return s.Status != nil && ptr.Deref(s.Status.ReadyToUse, false)
}

// creationTime gives the time of a snapshot's checkpoint in UTC, or zero if it has none.
func creationTime(s *snapshotv1.VolumeSnapshot) time.Time {
	if s.Status == nil || s.Status.CreationTime == nil {
		return time.Time{}
	}
	return s.Status.CreationTime.UTC()
}

// errorMessage gives the snapshotter's latest error, or "" if there is none.
func errorMessage(s *snapshotv1.VolumeSnapshot) string {
	if s.Status == nil || s.Status.Error == nil {
		return ""
	}
	return ptr.Deref(s.Status.Error.Message, "")
}

// driverName is the name under which the sidecar asks the driver for the snapshot.
func driverName(s *snapshotv1.VolumeSnapshot) string { return "snapshot-" + string(s.UID) }

// snapshotNames gives the objects behind the names that the driver knows, or
// nothing to a user who may not list them.
func (c *client) snapshotNames(ctx context.Context) map[string]string {
	list, _ := c.api.VolumeSnapshots(c.namespace).List(ctx, metav1.ListOptions{})
	names := map[string]string{}
	for _, s := range list.Items {
		names[driverName(&s)] = "volumesnapshot/" + s.Name
	}
	return names
}

// made is the result of snapshot and restore.
type made struct {
	Kind string `json:"kind"`
	Name string `json:"name"`
	// Time is that of a snapshot's checkpoint.
	Time time.Time `json:"time,omitzero"`
}

// request is what snapshot and restore are asked for.
type request struct {
	at          moment
	name, class string
	timeout     time.Duration
}

func (r *request) addFlags(cmd *cobra.Command) {
	requireMoment(cmd, &r.at, "at", "the moment to go back to")
	cmd.Flags().DurationVar(&r.timeout, "timeout", 0, "stop waiting after this long (default: never)")
}

func (p *plugin) snapshotCommand() *cobra.Command {
	var r request
	cmd := &cobra.Command{
		Use:   "snapshot PVC --at WHEN",
		Short: "Make a VolumeSnapshot of a past moment",
		Args:  cobra.ExactArgs(1),
		RunE:  func(cmd *cobra.Command, args []string) error { return p.snapshot(cmd.Context(), claimName(args[0]), r) },
	}
	r.addFlags(cmd)
	cmd.Flags().StringVar(&r.name, "name", "", "the snapshot's `NAME` (default: the claim's, with a suffix)")
	cmd.Flags().StringVar(&r.class, "class", "", "the `NAME` of its VolumeSnapshotClass (default: the driver's default)")
	return cmd
}

func (p *plugin) restoreCommand() *cobra.Command {
	var r request
	cmd := &cobra.Command{
		Use:   "restore PVC --at WHEN --to NEW",
		Short: "Make a new claim from a past moment, on the same node",
		Args:  cobra.ExactArgs(1),
		RunE:  func(cmd *cobra.Command, args []string) error { return p.restore(cmd.Context(), claimName(args[0]), r) },
	}
	r.addFlags(cmd)
	cmd.Flags().StringVar(&r.name, "to", "", "the name of the `NEW` claim")
	cobra.CheckErr(cmd.MarkFlagRequired("to"))
	return cmd
}

// source gives a claim and its node. Another driver would ignore the annotation
// and copy the present, so the claim must be shown to be this one's. That works
// without the aggregated API too, unless its volume was made by hand.
func (p *plugin) source(ctx context.Context, claim string) (_ *corev1.PersistentVolumeClaim, node string, _ error) {
	pvc, err := p.api.PersistentVolumeClaims(p.namespace).Get(ctx, claim, metav1.GetOptions{})
	if err != nil {
		return nil, "", err
	}
	if pvc.Status.Phase != corev1.ClaimBound {
		return nil, "", fmt.Errorf("the claim %s is not bound to a volume, so it has no past", claim)
	}
	s, err := p.status(ctx, claim)
	switch by := provisioner(pvc); {
	case err == nil:
		return pvc, s.Node, nil
	case by == kubectlapi.Group:
		return pvc, pvc.Annotations[selectedNode], nil
	case by != "":
		return nil, "", fmt.Errorf("the claim %s is a volume of %s, not of %s", claim, by, kubectlapi.Group)
	}
	return nil, "", err
}

func (p *plugin) snapshot(ctx context.Context, claim string, r request) error {
	s, err := p.takeSnapshot(ctx, claim, r)
	if err != nil {
		return err
	}
	return p.show(made{snapshotKind, s.Name, creationTime(s)}, func(w io.Writer) {
		fmt.Fprintf(w, "volumesnapshot/%s is ready, and holds %s as it was at %s.\n", s.Name, claim, clock(creationTime(s)))
	})
}

// takeSnapshot makes a VolumeSnapshot, of the present if r has no moment, and waits for it.
func (p *plugin) takeSnapshot(ctx context.Context, claim string, r request) (*snapshotv1.VolumeSnapshot, error) {
	if _, _, err := p.source(ctx, claim); err != nil {
		return nil, err
	}
	s := new(snapshotv1.VolumeSnapshot)
	s.Spec.Source.PersistentVolumeClaimName = &claim
	// The CRD refuses an empty name of a class.
	if r.class != "" {
		s.Spec.VolumeSnapshotClassName = &r.class
	}
	if r.at != "" {
		s.Annotations = map[string]string{atAnnotation: string(r.at)}
	}
	if s.Name = r.name; s.Name == "" {
		s.GenerateName = claim + "-"
	}
	snapshots := p.api.VolumeSnapshots(p.namespace)
	s, err := snapshots.Create(ctx, s, metav1.CreateOptions{})
	if err != nil {
		return nil, err
	}
	err = p.await(ctx, "volumesnapshot/"+s.Name, s.ObjectMeta, snapshots, r.timeout, func(ctx context.Context) (bool, []string, error) {
		now, err := snapshots.Get(ctx, s.Name, metav1.GetOptions{})
		s.Status = now.Status
		return isReady(now), []string{errorMessage(now)}, err
	})
	return s, err
}

func (p *plugin) restore(ctx context.Context, claim string, r request) error {
	source, node, err := p.source(ctx, claim)
	if err != nil {
		return err
	}
	pvc, err := p.api.PersistentVolumeClaims(p.namespace).Create(ctx, clone(source, node, r), metav1.CreateOptions{})
	if err != nil {
		return err
	}
	if err := p.awaitBound(ctx, pvc, r.timeout); err != nil {
		return err
	}
	return p.show(made{Kind: claimKind, Name: pvc.Name}, func(w io.Writer) {
		fmt.Fprintf(w, "pvc/%s is restored from %s, and ready for a pod.\n", pvc.Name, claim)
	})
}

func (p *plugin) awaitBound(ctx context.Context, pvc *corev1.PersistentVolumeClaim, timeout time.Duration) error {
	claims := p.api.PersistentVolumeClaims(p.namespace)
	return p.await(ctx, "pvc/"+pvc.Name, pvc.ObjectMeta, claims, timeout, func(ctx context.Context) (_ bool, troubles []string, _ error) {
		now, err := claims.Get(ctx, pvc.Name, metav1.GetOptions{})
		if err != nil || now.Status.Phase == corev1.ClaimBound {
			return err == nil, nil, err
		}
		events, err := p.api.Events(p.namespace).List(ctx, metav1.ListOptions{FieldSelector: "involvedObject.uid=" + string(pvc.UID)})
		if err != nil {
			troubles = append(troubles, "its errors cannot be shown: "+err.Error())
		}
		for _, event := range events.Items {
			if event.Type != corev1.EventTypeNormal {
				troubles = append(troubles, event.Message)
			} else if event.Reason == "WaitForFirstConsumer" && pvc.Annotations[selectedNode] == "" {
				return false, nil, errNoNode
			}
		}
		// The provisioner drops the choice of a node that is full, and then waits for a pod.
		if node := pvc.Annotations[selectedNode]; node != "" && now.Annotations[selectedNode] == "" {
			return false, troubles, fmt.Errorf("the node %s has no room for it", node)
		}
		return false, troubles, nil
	})
}

var errNoNode = errors.New("its class leaves the choice of a node to a pod")

func clone(source *corev1.PersistentVolumeClaim, node string, r request) *corev1.PersistentVolumeClaim {
	size := maps.Clone(source.Spec.Resources.Requests)
	if actual := source.Status.Capacity.Storage(); actual.Cmp(*size.Storage()) > 0 {
		size = corev1.ResourceList{corev1.ResourceStorage: *actual}
	}
	pvc := &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Name: r.name, Annotations: map[string]string{atAnnotation: string(r.at)}},
		Spec: corev1.PersistentVolumeClaimSpec{
			StorageClassName: source.Spec.StorageClassName, AccessModes: source.Spec.AccessModes, VolumeMode: source.Spec.VolumeMode,
			Resources:  corev1.VolumeResourceRequirements{Requests: size},
			DataSource: &corev1.TypedLocalObjectReference{Kind: claimKind, Name: source.Name},
		},
	}
	// WaitForFirstConsumer would put the copy off until a pod came, and the moment
	// may have left the history by then.
	if node != "" {
		pvc.Annotations[selectedNode] = node
	}
	return pvc
}

var finalError = regexp.MustCompile(`code = (?:InvalidArgument|OutOfRange) desc = (.+?)(?:; delete the \w+ and make a new one)?$`)

// finalRefusal finds, in a sidecar's message, an error of the driver that no retry
// will cure. It leaves out the advice to delete the object, which await follows.
func finalRefusal(message string) (reason string, found bool) {
	// The snapshotter quotes the driver's error, and the provisioner does not.
	if i := strings.Index(message, `"rpc error:`); i >= 0 {
		if unquoted, err := strconv.Unquote(message[i:]); err == nil {
			message = unquoted
		}
	}
	if m := finalError.FindStringSubmatch(message); m != nil {
		return m[1], true
	}
	return "", false
}

// deleter is the part of a typed client that deletes.
type deleter interface {
	Delete(ctx context.Context, name string, options metav1.DeleteOptions) error
}

// await polls an object that the plugin has made, and shows each trouble once.
// If the driver refuses the object it is removed, since a sidecar retries for ever.
func (p *plugin) await(ctx context.Context, name string, object metav1.ObjectMeta, objects deleter, timeout time.Duration,
	look func(context.Context) (ready bool, troubles []string, err error),
) error {
	p.notef("Created %s; waiting for it.", name)
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	for shown := map[string]bool{"": true}; ; {
		ready, troubles, err := look(ctx)
		if ready {
			return nil
		}
		for _, trouble := range troubles {
			if reason, found := finalRefusal(trouble); found {
				options := metav1.NewPreconditionDeleteOptions(string(object.UID))
				if err := objects.Delete(ctx, object.Name, *options); err != nil {
					return fmt.Errorf("%s\nDelete %s, which the plugin could not: %w", reason, name, err)
				}
				p.notef("Deleted %s, which the driver refuses.", name)
				return errors.New(reason)
			}
			if !shown[trouble] && ctx.Err() == nil {
				shown[trouble] = true
				p.notef("Still waiting: %s", trouble)
			}
		}
		if err == nil {
			err = pause(ctx)
		}
		if err != nil {
			return fmt.Errorf("stopped waiting for %s, and left it as it is: %w", name, err)
		}
	}
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(time.Second):
		return nil
	}
}
