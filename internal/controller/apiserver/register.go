package apiserver

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
)

const apiServiceName = kubectlapi.APIVersion + "." + kubectlapi.Group

// discovery gives the documents that the aggregator asks for, by path. They list
// only subresources, so that neither the garbage collector nor the deletion of a
// namespace finds anything to list or delete.
func discovery() map[string]any {
	version := metav1.GroupVersionForDiscovery{GroupVersion: kubectlapi.Group + "/" + kubectlapi.APIVersion, Version: kubectlapi.APIVersion}
	resources := metav1.APIResourceList{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "APIResourceList"}, GroupVersion: version.GroupVersion}
	for _, grant := range []kubectlapi.Grant{kubectlapi.ReadTimeline, kubectlapi.ReadFiles, kubectlapi.ChangeHistory, kubectlapi.MoveClaims} {
		resources.APIResources = append(resources.APIResources, metav1.APIResource{
			Name: grant.Resource + "/" + kubectlapi.Subresource, Namespaced: true, Kind: "ClaimOperation", Verbs: []string{grant.Verb},
		})
	}
	return map[string]any{
		kubectlapi.Prefix: resources,
		"/apis/" + kubectlapi.Group: metav1.APIGroup{
			TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "APIGroup"},
			Name:     kubectlapi.Group, Versions: []metav1.GroupVersionForDiscovery{version}, PreferredVersion: version,
		},
		// There is no object to describe, but without these the API server logs errors for ever.
		"/openapi/v2": json.RawMessage(`{"swagger": "2.0", "info": {"title": "nilfs-csi", "version": "v1"}, "paths": {}}`),
		"/openapi/v3": json.RawMessage(`{"paths": {}}`),
	}
}

// caBundlePatch is a merge patch of an APIService. The API's own type cannot serve
// as one: it always encodes the priorities, and would set them to zero.
type caBundlePatch struct {
	Spec struct {
		CABundle []byte `json:"caBundle"`
	} `json:"spec"`
}

func (s *server) publishAuthorities(ctx context.Context) error {
	bundle, err := s.keys.Authorities()
	if err != nil {
		return err
	}
	services := s.Kubernetes.APIServices()
	service, err := services.Get(ctx, apiServiceName, metav1.GetOptions{})
	if err != nil || bytes.Equal(service.Spec.CABundle, bundle) {
		return err
	}
	var patch caBundlePatch
	patch.Spec.CABundle = bundle
	encoded, err := json.Marshal(patch)
	if err != nil {
		return err
	}
	_, err = services.Patch(ctx, apiServiceName, types.MergePatchType, encoded, metav1.PatchOptions{})
	return err
}

const (
	// unreachedAfter covers the start of a controller, and the exchange of the caBundle.
	unreachedAfter = time.Minute
	warnEvery      = 30 * time.Minute
)

// checkReached says so if the API server's checks of this API keep failing. Every pod
// looks healthy then, and yet no namespace in the cluster can finish being deleted.
func (s *server) checkReached(ctx context.Context) error {
	service, err := s.Kubernetes.APIServices().Get(ctx, apiServiceName, metav1.GetOptions{})
	if err != nil {
		return nil //nolint:nilerr // publishAuthorities complains of that
	}
	for _, c := range service.Status.Conditions {
		if c.Reason != "FailedDiscoveryCheck" || time.Since(c.LastTransitionTime.Time) < unreachedAfter || time.Since(s.warned) < warnEvery {
			continue
		}
		_, port, _ := net.SplitHostPort(s.Listener.Addr().String())
		message := fmt.Sprintf("The API server cannot reach port %s of the controller's pods, so kubectl nilfs fails and no namespace can be deleted. "+
			"Open that port, or set the chart's pluginAPI.port or controller.hostNetwork, or pluginAPI.enabled=false. It says: %s", port, c.Message)
		if s.warned = time.Now(); s.Events != nil {
			s.Events.WarnOf(&corev1.ObjectReference{APIVersion: "apiregistration.k8s.io/v1", Kind: "APIService", Name: service.Name, UID: service.UID}, "Unreachable", message)
		}
		return errors.New(message)
	}
	return nil
}
