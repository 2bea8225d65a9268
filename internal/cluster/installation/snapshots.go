package installation

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
)

const (
	enableController = "Set the chart's snapshotController.enabled=true, or mend the cluster's own snapshot controller."
	defaultClass     = "snapshot.storage.kubernetes.io/is-default-class"
)

// checkSnapshots only warns of a cluster that does without them.
func checkSnapshots(ctx context.Context, k *clientset.Clientset) []kubectlapi.Finding {
	const subject = "snapshot classes"
	classes, err := k.VolumeSnapshotClasses().List(ctx, metav1.ListOptions{})
	if apierrors.IsNotFound(err) {
		return warning(subject, "The cluster has no CRDs for VolumeSnapshots, so none can be made.", enableController)
	} else if err != nil {
		return unchecked(subject, err)
	}
	ours := slices.DeleteFunc(classes.Items, func(c snapshotv1.VolumeSnapshotClass) bool { return c.Driver != api.DriverName })
	if len(ours) == 0 {
		return warning(subject, "The driver has no VolumeSnapshotClass, so no VolumeSnapshot can be made.", "Set the chart's volumeSnapshotClass.enabled=true.")
	}
	defaults := slices.DeleteFunc(ours, func(c snapshotv1.VolumeSnapshotClass) bool { return c.Annotations[defaultClass] != "true" })
	found := warning(subject, fmt.Sprintf("The driver has %d default VolumeSnapshotClasses, so a snapshot that names none fails, as scheduled ones do.", len(defaults)),
		"Give exactly one the annotation "+defaultClass+"=true.")
	if len(defaults) == 1 {
		found = well(subject, "The driver's default is "+defaults[0].Name+".")
	}
	return append(found, checkSnapshotController(ctx, k)...)
}

// checkSnapshotController looks for the lease first, since a managed cluster may run the controller where no pod shows.
func checkSnapshotController(ctx context.Context, k *clientset.Clientset) []kubectlapi.Finding {
	const subject = "snapshot controller"
	leases, leaseErr := k.Leases(metav1.NamespaceAll).List(ctx, metav1.ListOptions{FieldSelector: "metadata.name=snapshot-controller-leader"})
	for _, l := range leases.Items {
		lasts := time.Duration(ptr.Deref(l.Spec.LeaseDurationSeconds, 0)) * time.Second
		if ptr.Deref(l.Spec.HolderIdentity, "") != "" && l.Spec.RenewTime != nil && time.Since(l.Spec.RenewTime.Time) < lasts {
			return well(subject, "One has its lease in the namespace "+l.Namespace+".")
		}
	}
	pods, err := k.Pods(metav1.NamespaceAll).List(ctx, metav1.ListOptions{FieldSelector: "status.phase=Running"})
	for _, pod := range pods.Items {
		if ready(pod) && slices.ContainsFunc(pod.Spec.Containers, func(c corev1.Container) bool { return strings.Contains(c.Image, "snapshot-controller") }) {
			return well(subject, "It runs as the pod "+pod.Namespace+"/"+pod.Name+".")
		}
	}
	if leaseErr != nil {
		return unchecked(subject, leaseErr)
	} else if err != nil {
		return unchecked(subject, err)
	}
	return failed(subject, "None has a lease or a ready pod, so no VolumeSnapshot becomes ready.", enableController)
}
