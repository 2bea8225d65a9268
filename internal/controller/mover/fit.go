package mover

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	scheduling "k8s.io/component-helpers/scheduling/corev1"
	"k8s.io/component-helpers/scheduling/corev1/nodeaffinity"
	"k8s.io/klog/v2"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

// keepsOff gives the taint, a cordon's too, that keeps a new pod like this one off a node.
func keepsOff(node *corev1.Node, pod *corev1.Pod) (why string) {
	taints := slices.Clone(node.Spec.Taints)
	if node.Spec.Unschedulable {
		taints = slices.Insert(taints, 0, corev1.Taint{Key: corev1.TaintNodeUnschedulable, Effect: corev1.TaintEffectNoSchedule})
	}
	binding := func(t *corev1.Taint) bool { return t.Effect != corev1.TaintEffectPreferNoSchedule }
	switch taint, found := scheduling.FindMatchingUntoleratedTaint(klog.Background(), taints, pod.Spec.Tolerations, binding, true); {
	case !found:
		return ""
	case taint.Key == corev1.TaintNodeUnschedulable:
		return "it is cordoned"
	default:
		return "it has the taint " + taint.Key
	}
}

// misfit says why the scheduler would not put a pod on a node, as far as the mover can tell. It leaves
// out the pod's volumes for which follows is true, and knows nothing of ports and spread constraints.
func (o *objects) misfit(node *corev1.Node, pod *corev1.Pod, follows func(ids.ID) bool) (why string) {
	if why := keepsOff(node, pod); why != "" {
		return why
	}
	if matches, _ := nodeaffinity.GetRequiredNodeAffinity(pod).Match(node); !matches {
		return "it does not match the node selector or affinity of the pod " + pod.Name
	}
	for _, claim := range claimKeys(pod) {
		pv := o.volumeOf(claim)
		if id, ours := volumeID(pv); pv == nil || pv.Spec.NodeAffinity == nil || ours && follows(id) {
			continue
		}
		if matches, _ := scheduling.MatchNodeSelectorTerms(node, pv.Spec.NodeAffinity.Required); !matches {
			return fmt.Sprintf("the pod %s also has the claim %s, which cannot follow", pod.Name, pv.Spec.ClaimRef.Name)
		}
	}
	return cmp.Or(o.lacks(node, pod), o.clashes(node, pod))
}

func (o *objects) neighbours(node *corev1.Node, of *corev1.Pod) []*corev1.Pod {
	return slices.DeleteFunc(lookUp[*corev1.Pod](o.pods, byNode, node.Name), func(p *corev1.Pod) bool { return ended(p) || p.UID == of.UID })
}

func (o *objects) lacks(node *corev1.Node, pod *corev1.Pod) (why string) {
	others := o.neighbours(node, pod)
	if most, limited := node.Status.Allocatable[corev1.ResourcePods]; limited && int64(len(others)) >= most.Value() {
		return "it has as many pods as it can take"
	}
	for _, name := range slices.Sorted(maps.Keys(pod.Spec.Overhead)) {
		wanted := pod.Spec.Overhead[name].DeepCopy()
		if wanted.IsZero() {
			continue
		}
		for _, other := range others {
			wanted.Add(other.Spec.Overhead[name])
		}
		if wanted.Cmp(node.Status.Allocatable[name]) > 0 {
			return fmt.Sprintf("it has too little %s for the pod %s", name, pod.Name)
		}
	}
	return ""
}

// selects takes a term that names namespaces by their labels to mean all.
func selects(term corev1.PodAffinityTerm, of, other *corev1.Pod) bool {
	selector, err := metav1.LabelSelectorAsSelector(term.LabelSelector)
	inScope := term.NamespaceSelector != nil || slices.Contains(term.Namespaces, other.Namespace) || len(term.Namespaces) == 0 && of.Namespace == other.Namespace
	return err == nil && inScope && selector.Matches(labels.Set(other.Labels))
}

func required(pod *corev1.Pod) (affinity, antiAffinity []corev1.PodAffinityTerm) {
	a := ptr.Deref(pod.Spec.Affinity, corev1.Affinity{})
	return ptr.Deref(a.PodAffinity, corev1.PodAffinity{}).RequiredDuringSchedulingIgnoredDuringExecution,
		ptr.Deref(a.PodAntiAffinity, corev1.PodAntiAffinity{}).RequiredDuringSchedulingIgnoredDuringExecution
}

// near reports whether a pod that a term selects runs in the same domain as node.
func (o *objects) near(node *corev1.Node, pod *corev1.Pod, term corev1.PodAffinityTerm) bool {
	domain, labelled := node.Labels[term.TopologyKey]
	return labelled && slices.ContainsFunc(o.nodes.GetStore().List(), func(object any) bool {
		other := object.(*corev1.Node)
		return other.Labels[term.TopologyKey] == domain && slices.ContainsFunc(o.neighbours(other, pod), func(p *corev1.Pod) bool { return selects(term, pod, p) })
	})
}

func (o *objects) clashes(node *corev1.Node, pod *corev1.Pod) (why string) {
	affinity, antiAffinity := required(pod)
	if slices.ContainsFunc(antiAffinity, func(t corev1.PodAffinityTerm) bool { return o.near(node, pod, t) }) {
		return "the anti-affinity of the pod " + pod.Name + " rules it out"
	}
	// The first of a set of pods that want each other can go anywhere.
	if slices.ContainsFunc(affinity, func(t corev1.PodAffinityTerm) bool { return !o.near(node, pod, t) && !selects(t, pod, pod) }) {
		return "the affinity of the pod " + pod.Name + " rules it out"
	}
	for _, other := range o.neighbours(node, pod) {
		if _, theirs := required(other); slices.ContainsFunc(theirs, func(t corev1.PodAffinityTerm) bool { return selects(t, other, pod) }) {
			return "the anti-affinity of a pod there rules the pod " + pod.Name + " out"
		}
	}
	return ""
}
