package main

import (
	"slices"
	"strings"
	"testing"
)

const snapshotsPath = "/apis/snapshot.storage.k8s.io/v1/namespaces/shop/volumesnapshots"

// The CRD refuses an empty class, and a source with both of its fields.
func TestSnapshotIsSentWithNoEmptyField(t *testing.T) {
	r := newRig(t)
	r.put(snapshotsPath+"/s", `{"status": {"readyToUse": true, "creationTime": "2026-03-01T10:00:00Z"}}`)
	for class, field := range map[string]string{"": "", "fast": `,"volumeSnapshotClassName":"fast"`} {
		out := r.run("snapshot", "data", "--at", "5m", "--name", "s", "--class", class, "-o", "json")
		r.match(`"kind": "VolumeSnapshot",\s+"name": "s",\s+"time": "2026-03-01T10:00:00Z"`, out)
		want := `{"kind":"VolumeSnapshot","apiVersion":"snapshot.storage.k8s.io/v1","metadata":{"name":"s","annotations":{"csi.nilfs.io/at":"5m"}},` +
			`"spec":{"source":{"persistentVolumeClaimName":"data"}` + field + `}}`
		if got := strings.TrimSpace(r.get(snapshotsPath)); got != want {
			t.Errorf("it sent %s, want %s", got, want)
		}
	}
}

func TestSnapshotIsDeletedOnlyIfRefused(t *testing.T) {
	r := newRig(t)
	for _, pending := range []string{`{}`, `{"status": {}}`, `{"status": {"error": {}}}`} {
		r.put(snapshotsPath+"/s", pending)
		r.refuses("left it as it is", "snapshot", "data", "--at", "3d", "--name", "s", "--timeout", "200ms")
	}
	r.put(snapshotsPath+"/s", `{"status": {"error": {"message": "rpc error: code = OutOfRange desc = too early"}}}`)
	r.refuses("too early", "snapshot", "data", "--at", "3d", "--name", "s")
	if !slices.Equal(r.deleted, []string{snapshotsPath + "/s"}) {
		t.Errorf("it deleted %q", r.deleted)
	}
}
