package main

import (
	"context"
	"fmt"
	"io"
	"time"

	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	"github.com/spf13/cobra"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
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

// csiName is the name under which the sidecar asks the driver for the snapshot.
func csiName(s *snapshotv1.VolumeSnapshot) string { return "snapshot-" + string(s.UID) }

// snapshotNames gives the objects behind the names that the driver knows, or
// nothing to a user who may not list them.
func (c *client) snapshotNames(ctx context.Context) map[string]string {
	list, _ := c.api.VolumeSnapshots(c.namespace).List(ctx, metav1.ListOptions{})
	names := map[string]string{}
	for _, s := range list.Items {
		names[csiName(&s)] = "volumesnapshot/" + s.Name
	}
	return names
}

func (p *plugin) snapshotCommand() *cobra.Command {
	var opts createOptions
	cmd := &cobra.Command{
		Use:   "snapshot PVC --at WHEN",
		Short: "Make a VolumeSnapshot of a past moment",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return p.snapshot(cmd.Context(), claimName(args[0]), opts)
		},
	}
	opts.addFlags(cmd)
	cobra.CheckErr(cmd.MarkFlagRequired("at"))
	cmd.Flags().StringVar(&opts.name, "name", "", "the snapshot's `NAME` (default: the claim's, with a suffix)")
	cmd.Flags().StringVar(&opts.class, "class", "", "the `NAME` of its VolumeSnapshotClass (default: the driver's default)")
	return cmd
}

func (p *plugin) snapshot(ctx context.Context, claim string, opts createOptions) error {
	s, err := p.createSnapshot(ctx, claim, opts)
	if err != nil {
		return err
	}
	return p.show(createdObject{Kind: snapshotKind, Name: s.Name, Time: creationTime(s)}, func(w io.Writer) {
		fmt.Fprintf(w, "volumesnapshot/%s is ready, and holds %s as it was at %s.\n", s.Name, claim, formatTime(creationTime(s)))
	})
}

// createSnapshot makes a VolumeSnapshot, of the present if opts has no moment, and waits for it.
func (p *plugin) createSnapshot(ctx context.Context, claim string, opts createOptions) (*snapshotv1.VolumeSnapshot, error) {
	if _, _, err := p.sourceClaim(ctx, claim); err != nil {
		return nil, err
	}
	s := new(snapshotv1.VolumeSnapshot)
	s.Spec.Source.PersistentVolumeClaimName = &claim
	// The CRD refuses an empty name of a class.
	if opts.class != "" {
		s.Spec.VolumeSnapshotClassName = &opts.class
	}
	if opts.at != "" {
		s.Annotations = map[string]string{atAnnotation: string(p.resolve(ctx, kubectlapi.OpResolve, claim, opts.at))}
	}
	if s.Name = opts.name; s.Name == "" {
		s.GenerateName = claim + "-"
	}
	snapshots := p.api.VolumeSnapshots(p.namespace)
	s, err := snapshots.Create(ctx, s, metav1.CreateOptions{})
	if err != nil {
		return nil, err
	}
	err = p.waitFor(ctx, "volumesnapshot/"+s.Name, s.ObjectMeta, snapshots, opts.timeout, func(ctx context.Context) (bool, []string, error) {
		now, err := snapshots.Get(ctx, s.Name, metav1.GetOptions{})
		s.Status = now.Status
		return isReady(now), []string{errorMessage(now)}, err
	})
	return s, err
}
