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
			pv := fmt.Sprintf(`{"metadata": {"creationTimestamp": "2026-03-01T10:00:00Z"},
				"spec": {"claimRef": {"namespace": "shop", "name": "data"}, "csi": {"volumeHandle": %q}}}`, id)
			switch {
			case r.URL.Path == "/api/v1/persistentvolumes/pv":
				fmt.Fprint(w, pv)
			case r.URL.Path == "/api/v1/persistentvolumes":
				fmt.Fprintf(w, `{"items": [%s]}`, pv)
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
		for _, name := range []string{"pv", "its-former-name"} {
			if o, err := c.Owner(t.Context(), name, id); err != nil || o.NamespaceUID != want || o.Claim != "data" {
				t.Errorf("%s in a namespace of %s: %+v, %v", name, created, o, err)
			}
		}
		if o, err := c.Owner(t.Context(), "pv", ids.ID{Kind: ids.Volume, Node: "b", Key: id.Key}); err != nil || o.Claim != "" {
			t.Errorf("another volume's PersistentVolume: %+v, %v", o, err)
		}
	}
}
