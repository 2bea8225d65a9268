package main

import (
	"fmt"
	"regexp"
	"testing"
)

const (
	podsPath         = "/api/v1/namespaces/shop/pods"
	deploymentsPath  = "/apis/apps/v1/namespaces/shop/deployments"
	statefulSetsPath = "/apis/apps/v1/namespaces/shop/statefulsets"
	usesData         = `{"volumes": [{"persistentVolumeClaim": {"claimName": "data"}}]}`
)

// runSet has the StatefulSet db use the claim, with more in its metadata and its spec.
func (r *rig) runSet(replicas int, metadata, spec string) {
	r.put(deploymentsPath, "{}")
	r.put(statefulSetsPath, fmt.Sprintf(`{"items": [{"metadata": {"name": "db", "uid": "7" %s},
		"spec": {"replicas": %d, "selector": {}, "template": {"spec": %s} %s}}]}`, metadata, replicas, usesData, spec))
	r.put(statefulSetsPath+"/db", "{}")
	r.put(podsPath, "{}")
	if replicas > 0 {
		r.put(podsPath, `{"items": [{"metadata": {"name": "db-0", "ownerReferences": [{"uid": "7", "controller": true}]}, "spec": `+usesData+`}]}`)
	}
}

func TestRestartRefusesWhatItCannotStopSafely(t *testing.T) {
	r := newRig(t)
	at := r.write("f", "1")
	r.write("f", "")
	command := []string{"rollback", "data", "--at", at, "--restart", "--yes"}
	r.runSet(1, "", `, "persistentVolumeClaimRetentionPolicy": {"whenScaled": "Delete"}`)
	r.refuses("would delete its claims", command...)
	r.runSet(1, `, "ownerReferences": [{"kind": "Cluster", "name": "shop", "controller": true}]`, "")
	r.refuses("belongs to the Cluster shop", command...)
	r.runSet(1, "", "")
	r.refuses("nilfs-csi-change-history", append(command, "--as=editor", "--as-group=get timelines/proxy.csi.nilfs.io shop/data")...)
	r.refuses("not confirmed", command[:5]...)
	r.match("All pods of statefulset/db are stopped", r.said.String())
	r.put(podsPath, `{"items": [{"metadata": {"name": "bare"}, "spec": `+usesData+`}]}`)
	r.refuses("in use by pod/bare", command...)
	r.match("^$", r.get("PATCH "+statefulSetsPath+"/db"))

	// The stand-in for the API server applies no patch, which looks like a tool that undoes it.
	r.runSet(3, "", "")
	r.refuses("has scaled statefulset/db up again", command...)
	r.match(`null}}, "spec": {"replicas": 3}`, r.get("PATCH "+statefulSetsPath+"/db"))
	r.match("removed", r.run("diff", "data", "--from", at))
}

func TestRestartFinishesOneThatWasKilled(t *testing.T) {
	r := newRig(t)
	at := r.write("f", "1")
	r.write("f", "")
	r.runSet(0, `, "annotations": {"csi.nilfs.io/replicas-before-rollback": "2"}`, "")
	r.match(`To undo: .* --restart\n`, r.run("rollback", "data", "--at", at, "--restart", "--yes"))
	r.match(`null}}, "spec": {"replicas": 2}`, r.get("PATCH "+statefulSetsPath+"/db"))
	r.match("^$", r.run("diff", "data", "--from", at))
	r.Eventually("the claim has an Event", func() bool {
		return regexp.MustCompile(`"RolledBack".*owner has rolled the claim back to ` + at).MatchString(r.get("/api/v1/namespaces/shop/events"))
	})
}
