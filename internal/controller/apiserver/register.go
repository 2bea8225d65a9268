package apiserver

import (
	"bytes"
	"context"
	"encoding/json"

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
	for _, grant := range []kubectlapi.Grant{kubectlapi.ReadTimeline, kubectlapi.ReadFiles, kubectlapi.ChangeHistory} {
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
