package doctor

import (
	"context"
	"fmt"
	"slices"

	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/utils/ptr"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
)

// Judge reads a StorageClass's parameters, or a VolumeAttributesClass's mutable ones, as CreateVolume would.
type Judge interface {
	Needs(given, mutable map[string]string) (Needs, error)
}

// Needs is what a class's volumes need of their node.
type Needs struct {
	Pool         string
	Kernel, FUSE bool
	// Second says that they need another such node.
	Second bool
}

func (needs Needs) metBy(n kubectlapi.Node) bool {
	return (!needs.Kernel || n.NoKernel == "") && (!needs.FUSE || !n.NoFUSE) &&
		slices.ContainsFunc(n.Pools, func(p kubectlapi.Pool) bool { return p.Name == needs.Pool && p.Absent == "" })
}

const remake = "A class cannot be changed: delete it and create it again. Existing volumes are not affected."

// Classes checks the driver's StorageClasses and VolumeAttributesClasses.
func Classes(ctx context.Context, k *clientset.Clientset, judge Judge, nodes []kubectlapi.Node) (all []kubectlapi.Finding) {
	if judge == nil {
		return nil
	}
	classes, err := k.StorageClasses().List(ctx, metav1.ListOptions{})
	general := findings{subject: "classes"}
	for _, class := range classes.Items {
		if class.Provisioner != api.DriverName {
			continue
		}
		f := findings{subject: "storageclass " + class.Name}
		if needs, err := judge.Needs(class.Parameters, nil); err != nil {
			f.add(kubectlapi.Failed, err.Error(), remake)
		} else {
			checkNeeds(&f, needs, nodes)
		}
		// The chart's class for backup tools binds at once on purpose.
		if ptr.Deref(class.VolumeBindingMode, "") == storagev1.VolumeBindingImmediate && class.Labels["app.kubernetes.io/component"] != "backup" {
			f.add(kubectlapi.Warning, "It binds at once, so a volume may be made on a node where its pod cannot run.", "Set volumeBindingMode: WaitForFirstConsumer. "+remake)
		}
		all = append(all, f.orElse("Its parameters are valid.")...)
	}
	if err != nil {
		general.add(kubectlapi.Warning, "The StorageClasses cannot be checked: "+err.Error(), "")
	} else if len(all) == 0 {
		general.add(kubectlapi.Failed, "No StorageClass has the provisioner "+api.DriverName+".", "Set the chart's storageClass.enabled=true.")
	}
	attributes, err := k.VolumeAttributesClasses().List(ctx, metav1.ListOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		general.add(kubectlapi.Warning, "The VolumeAttributesClasses cannot be checked: "+err.Error(), "")
	}
	for _, class := range attributes.Items {
		if class.DriverName == api.DriverName {
			f := findings{subject: "volumeattributesclass " + class.Name}
			if _, err := judge.Needs(nil, class.Parameters); err != nil {
				f.add(kubectlapi.Failed, err.Error(), remake)
			}
			all = append(all, f.orElse("Its parameters are valid.")...)
		}
	}
	return append(general.list, all...)
}

func checkNeeds(f *findings, needs Needs, nodes []kubectlapi.Node) {
	// A node that says nothing has a finding of its own, and may have all that is needed.
	able := slices.DeleteFunc(slices.Clone(nodes), func(n kubectlapi.Node) bool { return n.Failure == "" && !needs.metBy(n) })
	what := "the pool " + needs.Pool
	if needs.Kernel {
		what += " and the kernel backend"
	} else if needs.FUSE {
		what += " and FUSE"
	}
	if len(able) == 0 {
		f.add(kubectlapi.Failed, fmt.Sprintf("No node has %s.", what), "kubectl nilfs nodes shows what each has. Give one what is missing, or change the class.")
	} else if len(able) == 1 && needs.Second {
		f.add(kubectlapi.Warning, fmt.Sprintf("Only %s has %s, so a volume can have no standby and cannot move.", able[0].Name, what), "Add such a node.")
	}
}
