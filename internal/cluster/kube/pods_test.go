package kube

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

func TestOnePodStandsForEachNode(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	pod := func(node, ip string, phase corev1.PodPhase, ready corev1.ConditionStatus, since int64) *corev1.Pod {
		p := &corev1.Pod{Spec: corev1.PodSpec{NodeName: node}, Status: corev1.PodStatus{PodIP: ip, Phase: phase}}
		p.CreationTimestamp = metav1.NewTime(at(1))
		p.Spec.Containers = []corev1.Container{{}, {Ports: []corev1.ContainerPort{{Name: "api", ContainerPort: 7}, {Name: "metrics", ContainerPort: 9}}}}
		if ready != "" {
			p.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: ready, LastTransitionTime: metav1.NewTime(at(since))}}
		}
		return p
	}
	ready := pod("a", "fd00::1", corev1.PodRunning, "True", 2)
	down := pod("a", "192.0.2.2", corev1.PodRunning, "False", 5)
	ended := pod("a", "192.0.2.3", corev1.PodFailed, "False", 3)
	for name, c := range map[string]struct {
		pods []*corev1.Pod
		want []cluster.Member
	}{
		"unscheduled":       {[]*corev1.Pod{pod("", "", corev1.PodPending, "", 0)}, nil},
		"starting":          {[]*corev1.Pod{pod("a", "", corev1.PodPending, "", 0)}, []cluster.Member{{Node: "a", DownSince: at(1)}}},
		"ended":             {[]*corev1.Pod{ended}, []cluster.Member{{Node: "a", DownSince: at(3)}}},
		"ready among dead":  {[]*corev1.Pod{ended, ready, down}, []cluster.Member{{Node: "a", Address: "[fd00::1]:7"}}},
		"the last one down": {[]*corev1.Pod{ended, down, ended}, []cluster.Member{{Node: "a", Address: "192.0.2.2:7", DownSince: at(5)}}},
	} {
		if diff := cmp.Diff(c.want, members(c.pods)); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}
