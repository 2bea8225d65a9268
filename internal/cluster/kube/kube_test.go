package kube

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

// The chart's RBAC grants these requests and few others.
func TestRequestsOnTheWire(t *testing.T) {
	requests := make(chan string, 16)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if accept := r.Header.Get("Accept"); accept != "application/json, */*" {
			t.Errorf("%s accepts %s", r.URL, accept)
		}
		requests <- r.Method + " " + r.URL.String()
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"metadata": {"name": "keys", "uid": "17", "resourceVersion": "1"}}`)
	}))
	defer server.Close()
	ctx := t.Context()
	c, err := Connect(ctx, &rest.Config{Host: server.URL}, Config{Namespace: "driver", Secret: "keys"})
	if err != nil {
		t.Fatal(err)
	}
	expect := func(err error, wanted ...string) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		for _, want := range wanted {
			select {
			case got := <-requests:
				if got != want {
					t.Errorf("got %s, want %s", got, want)
				}
			case <-time.After(time.Minute):
				t.Fatalf("no %s", want)
			}
		}
	}
	_, err = c.Claim(ctx, "shop", "data", "pvc-17")
	expect(err, "GET /api/v1/namespaces/shop/persistentvolumeclaims/data")
	_, err = c.VolumeGroupSnapshot(ctx, "shop", "g", "groupsnapshot-17")
	expect(err, "GET /apis/groupsnapshot.storage.k8s.io/v1/namespaces/shop/volumegroupsnapshots/g")
	expect(c.Warn(ctx, cluster.Warning{VolumeName: "pvc-17"}), "GET /api/v1/persistentvolumes/pvc-17?timeout=20s")
	expect(c.Warn(ctx, cluster.Warning{Node: "a", Reason: "Full"}), "POST /api/v1/namespaces/default/events?timeout=20s")
	expect(c.SaveKeys(ctx, pki.StoredKeys{Revision: "1"}), "GET /api/v1/namespaces/driver/secrets/keys", "PUT /api/v1/namespaces/driver/secrets/keys")
}
