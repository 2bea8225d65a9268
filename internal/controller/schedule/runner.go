package schedule

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	snapshotv1 "github.com/kubernetes-csi/external-snapshotter/client/v8/apis/volumesnapshot/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/klog/v2"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube"
)

const (
	// claimLabel has the UID of a scheduled snapshot's claim. It and the annotation
	// are outside the driver's prefix, under which annotations are requests.
	claimLabel        = "schedule." + api.DriverName + "/claim"
	expiresAnnotation = "schedule." + api.DriverName + "/expires"
	periodLayout      = "20060102-1504"

	passEvery = 20 * time.Second
	// stalledAfter is how long a snapshot may take before its claim is warned, and remindAfter when that is repeated.
	stalledAfter, remindAfter = 5 * time.Minute, 30 * time.Minute
)

// Runner follows the schedules of all claims.
type Runner struct {
	kube   *kube.Client
	warned map[warning]time.Time
}

type warning struct {
	claim  types.UID
	reason string
}

// New gives one that has not started.
func New(k *kube.Client) *Runner { return &Runner{kube: k, warned: map[warning]time.Time{}} }

// Run works until ctx ends.
func (r *Runner) Run(ctx context.Context) {
	var logged string
	for ticks := time.Tick(passEvery); ; {
		bounded, cancel := context.WithTimeout(ctx, stalledAfter)
		err := r.Pass(bounded, time.Now())
		if cancel(); err != nil && err.Error() != logged && ctx.Err() == nil {
			klog.ErrorS(err, "Cannot follow the snapshot schedules for now")
		}
		logged = fmt.Sprint(err)
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

// Pass takes the snapshots that are due at some time, and deletes those that have expired.
func (r *Runner) Pass(ctx context.Context, now time.Time) error {
	maps.DeleteFunc(r.warned, func(_ warning, at time.Time) bool { return now.Sub(at) > remindAfter })
	list, err := r.kube.Clientset().VolumeSnapshots(metav1.NamespaceAll).List(ctx, metav1.ListOptions{LabelSelector: claimLabel})
	if err != nil && !apierrors.IsNotFound(err) { // a cluster that lacks the API says so when one is to be made
		return err
	}
	byClaim := map[claimKey][]snapshot{}
	for i := range list.Items {
		if s, ours := recognise(&list.Items[i]); ours {
			key := claimKey{s.Namespace, types.UID(s.Labels[claimLabel])}
			byClaim[key] = append(byClaim[key], s)
		}
	}
	claims, err := r.scheduledClaims(ctx, byClaim)
	if err != nil {
		return err
	}
	for _, c := range claims {
		key := claimKey{c.Namespace, c.UID}
		r.take(ctx, c, byClaim[key], now)
		// While no new one succeeds, the last good one stays.
		slices.SortFunc(byClaim[key], func(a, b snapshot) int { return b.period.Compare(a.period) })
		if i := slices.IndexFunc(byClaim[key], snapshot.ready); i >= 0 {
			byClaim[key] = slices.Delete(byClaim[key], i, i+1)
		}
	}
	for _, s := range slices.Concat(slices.Collect(maps.Values(byClaim))...) {
		if now.After(s.expires) {
			// Someone may have taken its label away meanwhile.
			failed := r.kube.Clientset().VolumeSnapshots(s.Namespace).Delete(ctx, s.Name, *metav1.NewRVDeletionPrecondition(s.ResourceVersion))
			if failed != nil && !apierrors.IsNotFound(failed) && !apierrors.IsConflict(failed) {
				err = failed
			}
		}
	}
	return err
}

type claimKey struct {
	namespace string
	uid       types.UID
}

// snapshot is one that a schedule has made.
type snapshot struct {
	*snapshotv1.VolumeSnapshot
	taken
}

func (s snapshot) ready() bool { return s.Status != nil && ptr.Deref(s.Status.ReadyToUse, false) }

// nameOf has a part of the claim's UID, since a claim's name may be cut short, or be used again.
func nameOf(claim string, uid types.UID, period time.Time) string {
	return fmt.Sprintf("%s-%.2x-%s", strings.TrimRight(fmt.Sprintf("%.40s", claim), ".-"), sha256.Sum256([]byte(uid)), period.Format(periodLayout))
}

// recognise goes by more than the label, which tools copy to objects of their own.
func recognise(object *snapshotv1.VolumeSnapshot) (s snapshot, ours bool) {
	period, periodErr := time.Parse(periodLayout, object.Name[max(len(object.Name)-len(periodLayout), 0):])
	expires, expiresErr := time.Parse(time.RFC3339, object.Annotations[expiresAnnotation])
	claim := ptr.Deref(object.Spec.Source.PersistentVolumeClaimName, "")
	return snapshot{object, taken{period, expires}}, periodErr == nil && expiresErr == nil && object.DeletionTimestamp == nil &&
		object.Name == nameOf(claim, types.UID(object.Labels[claimLabel]), period)
}

func (r *Runner) take(ctx context.Context, c scheduled, existing []snapshot, now time.Time) {
	s, err := Parse(c.text)
	if c.text == "" {
		r.warn(c, now, "ScheduleLost", "No more snapshots are taken, since neither the claim nor its present classes have a schedule. "+
			"Give it one, or confirm with the annotation "+api.ScheduleAnnotation+"=none.")
		return
	} else if err != nil {
		r.warn(c, now, "InvalidSchedule", fmt.Sprintf("No snapshots are taken, since the schedule is %.80q: %v", c.text, err))
		return
	}
	var times []taken
	for _, old := range existing {
		// More would only pile up, and all show the moment at which the node came back.
		if times = append(times, old.taken); !old.ready() && !now.After(old.expires) {
			if now.Sub(old.CreationTimestamp.Time) > stalledAfter {
				r.warn(c, now, "ScheduleStalled", fmt.Sprintf("No snapshots are taken until the VolumeSnapshot %s is ready or deleted. Its Events say why it is not, or else kubectl nilfs doctor does.", old.Name))
			}
			return
		}
	}
	next, due := s.due(times, now)
	if !due {
		return
	}
	object := &snapshotv1.VolumeSnapshot{ObjectMeta: metav1.ObjectMeta{
		Name: nameOf(c.Name, c.UID, next.period), Labels: map[string]string{claimLabel: string(c.UID)},
		Annotations: map[string]string{expiresAnnotation: next.expires.Format(time.RFC3339)},
	}}
	object.Spec.Source.PersistentVolumeClaimName = &c.Name
	if _, err := r.kube.Clientset().VolumeSnapshots(c.Namespace).Create(ctx, object, metav1.CreateOptions{}); err != nil && !apierrors.IsAlreadyExists(err) {
		r.warn(c, now, "ScheduleStalled", fmt.Sprintf("The VolumeSnapshot %s cannot be created: %v", object.Name, err))
	}
}

func (r *Runner) warn(c scheduled, now time.Time, reason, message string) {
	if w := (warning{c.UID, reason}); r.warned[w].IsZero() {
		r.warned[w] = now
		r.kube.WarnOf(&corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: c.Namespace, Name: c.Name, UID: c.UID}, reason, message)
	}
}
