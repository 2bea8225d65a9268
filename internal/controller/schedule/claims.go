package schedule

import (
	"cmp"
	"context"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/tools/pager"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
)

// scheduled is a claim that has a schedule, which may be invalid. Its text is empty if it has lost one.
type scheduled struct {
	Namespace, Name string
	UID             types.UID
	text            string
}

// In gives the schedule among a class's parameters, as it is written.
func In(parameters map[string]string) string {
	for name, value := range parameters {
		if strings.EqualFold(name, api.ScheduleParameter) {
			return value
		}
	}
	return ""
}

// scheduledClaims takes a claim's own schedule first, then its VolumeAttributesClass's, and then its StorageClass's.
func (r *Runner) scheduledClaims(ctx context.Context, existing map[claimKey][]snapshot) (all []scheduled, _ error) {
	k, ofClass, ofAttributes := r.kube.Clientset(), map[string]string{}, map[string]string{}
	classes, err := k.StorageClasses().List(ctx, metav1.ListOptions{})
	if err != nil {
		return nil, err
	}
	for _, class := range classes.Items {
		ofClass[class.Name] = In(class.Parameters)
	}
	attributes, err := k.VolumeAttributesClasses().List(ctx, metav1.ListOptions{})
	if err != nil && !apierrors.IsNotFound(err) { // an older cluster has none
		return nil, err
	}
	for _, class := range attributes.Items {
		ofAttributes[class.Name] = In(class.Parameters)
	}
	pages := pager.New(func(ctx context.Context, o metav1.ListOptions) (runtime.Object, error) {
		return k.PersistentVolumeClaims(metav1.NamespaceAll).List(ctx, o)
	})
	err = pages.EachListItem(ctx, metav1.ListOptions{}, func(object runtime.Object) error {
		c := object.(*corev1.PersistentVolumeClaim)
		text := cmp.Or(c.Annotations[api.ScheduleAnnotation], ofAttributes[ptr.Deref(c.Spec.VolumeAttributesClassName, "")], ofClass[ptr.Deref(c.Spec.StorageClassName, "")])
		had := len(existing[claimKey{c.Namespace, c.UID}]) > 0
		if s, err := Parse(text); text == "" && !had || len(s) == 0 && err == nil || c.Status.Phase == corev1.ClaimPending || c.DeletionTimestamp != nil {
			return nil
		}
		driver := c.Annotations["volume.kubernetes.io/storage-provisioner"]
		if driver == "" && !had { // as for one that has been undeleted
			if pv, err := k.PersistentVolumes().Get(ctx, c.Spec.VolumeName, metav1.GetOptions{}); err == nil && pv.Spec.CSI != nil {
				driver = pv.Spec.CSI.Driver
			}
		}
		// A read-only restore never changes.
		if (had || driver == api.DriverName) && (len(c.Spec.AccessModes) != 1 || c.Spec.AccessModes[0] != corev1.ReadOnlyMany) {
			all = append(all, scheduled{c.Namespace, c.Name, c.UID, text})
		}
		return nil
	})
	return all, err
}
