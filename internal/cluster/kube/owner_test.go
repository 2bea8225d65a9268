package kube

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
)

func TestOwnerIsNeverANamespaceThatCameLater(t *testing.T) {
	id := ids.ID{Kind: ids.Volume, Node: "a", Key: ids.KeyOf(ids.Volume, "pv", 0)}
	for created, want := range map[string]string{"09:00:00": "17", "10:00:00": "17", "10:00:01": "", "gone": ""} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			switch {
			case r.URL.Path == "/api/v1/persistentvolumes/pv":
				fmt.Fprintf(w, `{"metadata": {"creationTimestamp": "2026-03-01T10:00:00Z"},
					"spec": {"claimRef": {"namespace": "shop", "name": "data"}, "csi": {"volumeHandle": %q}}}`, id)
			case r.URL.Path == "/api/v1/namespaces/shop" && created != "gone":
				fmt.Fprintf(w, `{"metadata": {"uid": "17", "creationTimestamp": "2026-03-01T%sZ"}}`, created)
			default:
				w.WriteHeader(http.StatusNotFound)
			}
		}))
		defer server.Close()
		c, err := Connect(t.Context(), &rest.Config{Host: server.URL}, Config{})
		if err != nil {
			t.Fatal(err)
		}
		if o, err := c.Owner(t.Context(), "pv", id); err != nil || o.NamespaceUID != want || o.Claim != "data" {
			t.Errorf("a namespace of %s: %+v, %v", created, o, err)
		}
		if o, err := c.Owner(t.Context(), "pv", ids.ID{Kind: ids.Volume, Node: "b", Key: id.Key}); err != nil || o.Claim != "" {
			t.Errorf("another volume's PersistentVolume: %+v, %v", o, err)
		}
	}
}
