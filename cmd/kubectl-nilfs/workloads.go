package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

const (
	// replicasAnnotation is on a workload while a rollback has it stopped, so that the same command starts it even after a crash.
	replicasAnnotation = kubectlapi.Group + "/replicas-before-rollback"
	startTimeout       = 30 * time.Second
	remindAfter        = 30 * time.Second
)

// workload is a Deployment or a StatefulSet.
type workload struct {
	kind string
	metav1.ObjectMeta
	selector *metav1.LabelSelector
	// replicas is how many it is to have afterwards.
	replicas int32
	// deletesClaims says that scaling it down would.
	deletesClaims bool
}

func (w workload) String() string { return w.kind + "/" + w.Name }

func (w workload) runs(pod corev1.Pod) bool {
	selector, err := metav1.LabelSelectorAsSelector(w.selector)
	owner := metav1.GetControllerOf(&pod)
	return err == nil && selector.Matches(labels.Set(pod.Labels)) && owner != nil &&
		(owner.UID == w.UID || w.kind == "deployment" && owner.Name == w.Name+"-"+pod.Labels[appsv1.DefaultDeploymentUniqueLabelKey])
}

func names(spec corev1.PodSpec, claim string) bool {
	return slices.ContainsFunc(spec.Volumes, func(v corev1.Volume) bool {
		return v.PersistentVolumeClaim != nil && v.PersistentVolumeClaim.ClaimName == claim
	})
}

func (c *client) podsUsing(ctx context.Context, claim string) ([]corev1.Pod, error) {
	pods, err := c.api.Pods(c.namespace).List(ctx, metav1.ListOptions{FieldSelector: "status.phase!=Succeeded,status.phase!=Failed"})
	return slices.DeleteFunc(pods.Items, func(pod corev1.Pod) bool {
		return !names(pod.Spec, claim) && !slices.ContainsFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.Ephemeral != nil && pod.Name+"-"+v.Name == claim })
	}), err
}

func podNames(pods []corev1.Pod) string {
	var all []string
	for _, pod := range pods {
		all = append(all, "pod/"+pod.Name)
	}
	return strings.Join(all, ", ")
}

// workloads lists those whose pods would use a claim, with the replicas that they have now.
func (c *client) workloads(ctx context.Context, claim string) (all []workload, _ error) {
	deployments, err := c.apps.Deployments(c.namespace).List(ctx, metav1.ListOptions{})
	if err != nil {
		return nil, err
	}
	for _, d := range deployments.Items {
		if names(d.Spec.Template.Spec, claim) {
			all = append(all, workload{"deployment", d.ObjectMeta, d.Spec.Selector, ptr.Deref(d.Spec.Replicas, 1), false})
		}
	}
	sets, err := c.apps.StatefulSets(c.namespace).List(ctx, metav1.ListOptions{})
	for _, s := range sets.Items {
		if names(s.Spec.Template.Spec, claim) || slices.ContainsFunc(s.Spec.VolumeClaimTemplates, func(t corev1.PersistentVolumeClaim) bool {
			ordinal, found := strings.CutPrefix(claim, t.Name+"-"+s.Name+"-")
			_, err := strconv.ParseUint(ordinal, 10, 31)
			return found && err == nil
		}) {
			policy := ptr.Deref(s.Spec.PersistentVolumeClaimRetentionPolicy, appsv1.StatefulSetPersistentVolumeClaimRetentionPolicy{})
			all = append(all, workload{"statefulset", s.ObjectMeta, s.Spec.Selector, ptr.Deref(s.Spec.Replicas, 1), policy.WhenScaled == appsv1.DeletePersistentVolumeClaimRetentionPolicyType})
		}
	}
	return all, err
}

// workloadsToStop gives those that have to stop for a claim to be unused, or that an interrupted rollback has left stopped.
// It fails unless that is enough and is safe, and the user may then roll the claim back.
func (p *plugin) workloadsToStop(ctx context.Context, claim string) (users []workload, _ error) {
	if err := p.checkGrant(ctx, kubectlapi.ChangeHistory, claim); err != nil {
		return nil, err
	}
	pods, podsErr := p.podsUsing(ctx, claim)
	all, err := p.workloads(ctx, claim)
	if err := errors.Join(podsErr, err); err != nil {
		return nil, err
	}
	for _, w := range all {
		before, err := strconv.ParseInt(w.Annotations[replicasAnnotation], 10, 32)
		if w.replicas == 0 && err == nil {
			w.replicas = int32(before)
			p.notef("An earlier rollback has left %s stopped. It had %s.", w, display.Count(int(before), "replica"))
		} else if (w.replicas == 0 || w.kind == "statefulset") && !slices.ContainsFunc(pods, w.runs) {
			continue // a StatefulSet has claims of ordinals that it does not run
		}
		pods = slices.DeleteFunc(pods, w.runs)
		if owner := metav1.GetControllerOf(&w); owner != nil {
			return nil, fmt.Errorf("%s belongs to the %s %s, which would start it again: stop it through that, and leave out --restart", w, owner.Kind, owner.Name)
		} else if w.deletesClaims {
			return nil, fmt.Errorf("scaling %s down would delete its claims: set its persistentVolumeClaimRetentionPolicy.whenScaled to Retain first", w)
		}
		users = append(users, w)
	}
	if len(pods) > 0 {
		return nil, fmt.Errorf("the claim %s is in use by %s, which no Deployment or StatefulSet would start again: stop that yourself", claim, podNames(pods))
	}
	return users, nil
}

func (c *client) patch(ctx context.Context, w workload, patch string) error {
	return c.apps.RESTClient().Patch(types.MergePatchType).Namespace(c.namespace).Resource(w.kind + "s").Name(w.Name).Body([]byte(patch)).Do(ctx).Error()
}

// stop scales workloads to 0, and waits until no pod has the claim.
func (p *plugin) stop(ctx context.Context, claim string, users []workload) error {
	for _, w := range users {
		p.notef("Stopping %s.", w)
		if err := p.patch(ctx, w, fmt.Sprintf(`{"metadata": {"annotations": {%q: "%d"}}, "spec": {"replicas": 0}}`, replicasAnnotation, w.replicas)); err != nil {
			return err
		}
	}
	for remind := time.Now().Add(remindAfter); len(users) > 0; {
		pods, podsErr := p.podsUsing(ctx, claim)
		now, err := p.workloads(ctx, claim)
		if err := errors.Join(podsErr, err); err != nil {
			return err
		}
		for _, w := range now {
			if w.replicas > 0 && slices.ContainsFunc(users, func(u workload) bool { return u.UID == w.UID }) {
				return fmt.Errorf("something has scaled %s up again, such as a GitOps tool: pause that first. Nothing was rolled back", w)
			}
		}
		if !slices.ContainsFunc(users, func(w workload) bool { return slices.ContainsFunc(pods, w.runs) }) {
			break
		}
		if time.Now().After(remind) {
			remind = time.Now().Add(remindAfter)
			p.notef("Still waiting for %s to end. Ctrl-C gives up, and starts the workload again.", podNames(pods))
		}
		if err := waitPollInterval(ctx); err != nil {
			return fmt.Errorf("stopped waiting for %s to end, so nothing was rolled back: %w", podNames(pods), err)
		}
	}
	return nil
}

// startAgain works even after an interrupt.
func (p *plugin) startAgain(ctx context.Context, users []workload) (failures error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), startTimeout)
	defer cancel()
	for _, w := range users {
		if err := p.patch(ctx, w, fmt.Sprintf(`{"metadata": {"annotations": {%q: null}}, "spec": {"replicas": %d}}`, replicasAnnotation, w.replicas)); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%w\nIf %s is stopped, run: kubectl scale %[2]s --replicas %d%s", err, w, w.replicas, p.connectionFlags))
		} else {
			p.notef("Scaled %s back to %s.", w, display.Count(int(w.replicas), "replica"))
		}
	}
	return failures
}
