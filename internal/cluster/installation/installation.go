// Package installation checks the driver's installation through the Kubernetes API, with a user's
// rights. It works while the controller does not, and adds what the controller finds if that answers.
package installation

import (
	"context"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	apiregistrationv1 "k8s.io/kube-aggregator/pkg/apis/apiregistration/v1"

	"github.com/nilfs-csi/nilfs-csi/internal/api"
	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/kube/clientset"
)

// Check gives at least one finding for each part. It fails only if the API server does not answer.
func Check(ctx context.Context, k *clientset.Clientset, controller kubectlapi.Caller) ([]kubectlapi.Finding, error) {
	var driver []kubectlapi.Finding
	switch _, err := k.CSIDrivers().Get(ctx, api.DriverName, metav1.GetOptions{}); {
	case apierrors.IsNotFound(err):
		driver = failed("driver", "There is no CSIDriver "+api.DriverName+".", "Install the chart, or check that kubectl talks to the right cluster.")
	case apierrors.IsForbidden(err):
		driver = unchecked("driver", err)
	case err != nil:
		return nil, err
	}
	return slices.Concat(driver, checkPods(ctx, k), checkSnapshots(ctx, k), checkAPI(ctx, k, controller)), nil
}

func well(subject, message string) []kubectlapi.Finding {
	return []kubectlapi.Finding{{Verdict: kubectlapi.OK, Subject: subject, Message: message}}
}

func warning(subject, message, remedy string) []kubectlapi.Finding {
	return []kubectlapi.Finding{{Verdict: kubectlapi.Warning, Subject: subject, Message: message, Remedy: remedy}}
}

func failed(subject, message, remedy string) []kubectlapi.Finding {
	return []kubectlapi.Finding{{Verdict: kubectlapi.Failed, Subject: subject, Message: message, Remedy: remedy}}
}

func unchecked(subject string, err error) []kubectlapi.Finding {
	if apierrors.IsForbidden(err) {
		return warning(subject, "Not checked: "+err.Error(), "Run this as an administrator of the cluster.")
	}
	return failed(subject, "Cannot be checked: "+err.Error(), "")
}

// checkAPI checks the way to the controller, and asks that about the nodes, the classes and the archives.
func checkAPI(ctx context.Context, k *clientset.Clientset, controller kubectlapi.Caller) []kubectlapi.Finding {
	const subject, skipped = "plugin API", " So the nodes' pools, the classes and the archives are not checked."
	found, callErr := kubectlapi.CallAll[kubectlapi.Finding](ctx, controller, kubectlapi.OpDiagnose, kubectlapi.AnyClaim, kubectlapi.Query{})
	if callErr == nil {
		return append(well(subject, "The API server reaches the controller."), found...)
	}
	service, err := k.APIServices().Get(ctx, kubectlapi.APIVersion+"."+kubectlapi.Group, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		return warning(subject, "It is not installed, and most of kubectl nilfs needs it."+skipped, "Set the chart's pluginAPI.enabled=true.")
	}
	for _, c := range service.Status.Conditions {
		if c.Type != apiregistrationv1.Available || c.Status == apiregistrationv1.ConditionTrue {
			continue
		}
		remedy := "Let the API server reach pluginAPI.port (9443) on the controller's pods, or set the chart's controller.hostNetwork=true."
		if c.Reason != "FailedDiscoveryCheck" {
			remedy = "Get a controller's pod ready behind the Service nilfs-csi-api."
		}
		return failed(subject, "The API server does not reach the controller: "+c.Message+"."+skipped, remedy+" Until then, no namespace can finish being deleted.")
	}
	if apierrors.IsForbidden(callErr) {
		return unchecked("pools, classes and archives", callErr)
	}
	return failed(subject, "The controller gives no report: "+callErr.Error()+"."+skipped, "Read its log, and see that it is as new as this plugin.")
}
