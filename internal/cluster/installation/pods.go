package installation

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
)

const (
	componentLabel = "app.kubernetes.io/component"
	setKubeletDir  = "Set the chart's kubeletDir to the kubelet's --root-dir. That is /var/lib/k0s/kubelet on k0s, and /var/snap/microk8s/common/var/lib/kubelet on MicroK8s."
)

// checkPods checks that the driver's pods run, and that each node's kubelet has found its plugin.
func checkPods(ctx context.Context, k *clientset.Clientset) (all []kubectlapi.Finding) {
	pods, err := k.Pods(metav1.NamespaceAll).List(ctx, metav1.ListOptions{LabelSelector: "app.kubernetes.io/name=nilfs-csi"})
	if err != nil {
		return unchecked("pods", err)
	}
	count := map[string]int{}
	var plugins []corev1.Pod
	for _, pod := range pods.Items {
		if pod.Status.Phase == corev1.PodFailed || pod.Status.Phase == corev1.PodSucceeded {
			continue // it has been replaced
		}
		if count[pod.Labels[componentLabel]]++; !ready(pod) {
			all = append(all, explain(ctx, k, pod)...)
		} else if pod.Labels[componentLabel] == "node" {
			plugins = append(plugins, pod)
		}
	}
	for _, part := range [][2]string{{"controller", "deployment"}, {"node", "daemonset"}} {
		if count[part[0]] == 0 {
			all = append(all, failed("pods", fmt.Sprintf("The %s nilfs-csi-%s has no pod.", part[1], part[0]),
				"kubectl describe, in the chart's namespace, says why. That namespace needs the label pod-security.kubernetes.io/enforce=privileged.")...)
		}
	}
	if len(all) == 0 {
		all = well("pods", fmt.Sprintf("%s and %s are ready.", display.Count(count["controller"], "controller"), display.Count(count["node"], "node plugin")))
	}
	return append(all, checkRegistrations(ctx, k, plugins)...)
}

func ready(pod corev1.Pod) bool {
	return slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool { return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue })
}

// explain says why a pod is not ready.
func explain(ctx context.Context, k *clientset.Clientset, pod corev1.Pod) []kubectlapi.Finding {
	subject, why := "pod "+pod.Name, "it is "+string(pod.Status.Phase)
	remedy := fmt.Sprintf("See kubectl -n %s describe pod %s", pod.Namespace, pod.Name)
	events, _ := k.Events(pod.Namespace).List(ctx, metav1.ListOptions{FieldSelector: "type=Warning,involvedObject.uid=" + string(pod.UID)}) // or do without
	for _, e := range events.Items {
		if why = e.Message; e.Reason == "FailedMount" && strings.Contains(why, "hostPath type check failed") && strings.Contains(why, kubeletDir(pod)) {
			return failed(subject, fmt.Sprintf("The kubelet's directory on %s is not %s: %s", pod.Spec.NodeName, kubeletDir(pod), why), setKubeletDir)
		}
	}
	for _, c := range pod.Status.ContainerStatuses {
		if ended := cmp.Or(c.State.Terminated, c.LastTerminationState.Terminated); !c.Ready && ended != nil {
			lines := strings.Split(strings.TrimSpace(ended.Message), "\n")
			why = fmt.Sprintf("its container %s has ended with %s: %.400s", c.Name, ended.Reason, lines[len(lines)-1])
			remedy = fmt.Sprintf("See kubectl -n %s logs %s -c %s", pod.Namespace, pod.Name, c.Name)
			break
		} else if waiting := c.State.Waiting; waiting != nil && strings.Contains(waiting.Reason, "Image") {
			why, remedy = waiting.Reason+" for "+c.Image, "Push the image where the nodes can pull it, and set the chart's image.repository and imagePullSecrets."
			break
		}
	}
	return failed(subject, fmt.Sprintf("It is not ready on %s: %s", cmp.Or(pod.Spec.NodeName, "any node"), why), remedy)
}

// kubeletDir gives the chart's value, as a pod has it.
func kubeletDir(pod corev1.Pod) string {
	for _, v := range pod.Spec.Volumes {
		if v.Name == "kubelet" && v.HostPath != nil {
			return v.HostPath.Path
		}
	}
	return "the chart's kubeletDir"
}

func checkRegistrations(ctx context.Context, k *clientset.Clientset, plugins []corev1.Pod) (all []kubectlapi.Finding) {
	const subject = "kubelets"
	nodes, err := k.CSINodes().List(ctx, metav1.ListOptions{})
	if err != nil {
		return unchecked(subject, err)
	}
	registered := map[string]bool{}
	for _, n := range nodes.Items {
		registered[n.Name] = slices.ContainsFunc(n.Spec.Drivers, func(d storagev1.CSINodeDriver) bool { return d.Name == api.DriverName })
	}
	for _, pod := range plugins {
		if !registered[pod.Spec.NodeName] {
			all = append(all, failed("node "+pod.Spec.NodeName, fmt.Sprintf("Its plugin runs, but its kubelet has not found it in %s.", kubeletDir(pod)), setKubeletDir)...)
		}
	}
	if len(all) == 0 && len(plugins) > 0 {
		return well(subject, fmt.Sprintf("The driver is registered on %s.", display.Count(len(plugins), "node")))
	}
	return all
}
