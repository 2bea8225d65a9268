package kube

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"k8s.io/client-go/rest"
)

func TestOnlyAPluginsTokenNamesANode(t *testing.T) {
	const (
		review = `{"status": {"authenticated": true, "audiences": ["csi.nilfs.io"], "user": {"username": "system:serviceaccount:driver:node",
			"extra": {"authentication.kubernetes.io/pod-name": ["p"], "authentication.kubernetes.io/pod-uid": ["17"]}}}}`
		pod = `{"metadata": {"uid": "17", "labels": {"part": "plugin"}}, "spec": {"nodeName": "a", "serviceAccountName": "node"}}`
	)
	for _, c := range []struct{ old, new, refusal string }{
		{"", "", ""},
		{`"authenticated": true`, `"error": "expired"`, "refuses its token: expired"},
		{`["csi.nilfs.io"]`, `["api"]`, "not for the audience"},
		{`pod-uid`, `other`, "bound to no pod"},
		{`"uid": "17"`, `"uid": "18"`, "not a node plugin"},
		{`:driver:`, `:shop:`, "not a node plugin"},
		{`"plugin"`, `"fuse"`, "not a node plugin"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			objects := map[string]string{"/apis/authentication.k8s.io/v1/tokenreviews": review, "/api/v1/namespaces/driver/pods/p": pod}
			fmt.Fprint(w, strings.Replace(objects[r.URL.Path], c.old, c.new, 1))
		}))
		defer server.Close()
		client, err := Connect(t.Context(), &rest.Config{Host: server.URL}, Config{Namespace: "driver", NodeSelector: "part=plugin"})
		if err != nil {
			t.Fatal(err)
		}
		node, err := client.NodeOfToken(t.Context(), "token")
		if (node == "a") != (c.refusal == "") || !strings.Contains(fmt.Sprint(err), cmp.Or(c.refusal, "<nil>")) {
			t.Errorf("with %s: got %q and %v, want %q", c.new, node, err, c.refusal)
		}
	}
}
