package kube

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api"

	"github.com/google/go-cmp/cmp"
	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
)

func TestVolumeSnapshotIsMatchedByUID(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch strings.TrimPrefix(r.URL.Path, "/apis/snapshot.storage.k8s.io/v1/namespaces/shop/volumesnapshots/") {
		case "s":
			fmt.Fprint(w, `{"apiVersion": "snapshot.storage.k8s.io/v1", "kind": "VolumeSnapshot", "spec": {}, "metadata":
				{"uid": "17", "creationTimestamp": "2020-03-01T10:00:00Z", "annotations": {"csi.nilfs.io/at": "5m"}}}`)
		case "forbidden":
			w.WriteHeader(http.StatusForbidden)
			fmt.Fprint(w, `{"apiVersion": "v1", "kind": "Status", "status": "Failure", "code": 403, "message": "no grant"}`)
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	defer server.Close()
	c, err := Connect(t.Context(), &rest.Config{Host: server.URL}, Config{})
	if err != nil {
		t.Fatal(err)
	}
	for request, want := range map[[2]string]cluster.Object{
		{"s", "snapshot-17"}:      {UID: "17", Created: time.Date(2020, 3, 1, 10, 0, 0, 0, time.UTC), Annotations: map[string]string{"csi.nilfs.io/at": "5m"}},
		{"s", "snapshot-16"}:      {Gone: true},
		{"absent", "snapshot-17"}: {Gone: true},
	} {
		if got, err := c.VolumeSnapshot(t.Context(), "shop", request[0], request[1]); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%q: %v, %v", request, got, err)
		}
	}
	if _, err := c.VolumeSnapshot(t.Context(), "shop", "forbidden", "snapshot-17"); !errors.Is(err, api.ErrUnavailable) || !strings.Contains(err.Error(), "no grant") {
		t.Errorf("forbidden: %v", err)
	}
}
