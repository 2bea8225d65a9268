package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/ondisk"
)

// write creates a file, or with no content deletes it, and gives the checkpoint.
func (r *rig) write(name, content string) string {
	r.t.Helper()
	image, err := nilfs.OpenImage(r.volume.Image, nilfs.ReadWrite)
	r.Must(err)
	defer image.Close()
	v, err := nilfs.Open(image, nilfs.Options{})
	r.Must(err)
	if content == "" {
		r.Must(v.Present().Unlink(nilfs.RootIno, name))
	} else {
		file, err := v.Present().Create(nilfs.RootIno, name, nilfs.NewFile{Mode: ondisk.ModeRegular | 0o644})
		r.Must(err)
		_, err = v.Present().WriteAt(file.Ino, []byte(content), 0)
		r.Must(err)
	}
	no, err := v.Sync()
	r.Must(err)
	r.Must(v.Close())
	return fmt.Sprint("cp:", no)
}

func (r *rig) match(pattern, text string) []string {
	r.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		r.t.Fatalf("nothing matches %s in:\n%s", pattern, text)
	}
	return match
}

func TestDeletedFileComesBack(t *testing.T) {
	r, dir := newRig(t), t.TempDir()
	const name = "odd\x1b[2J\n\xff"
	content := strings.Repeat("precious", 100_000)
	at := r.write(name, content)
	r.write(name, "")
	r.match(`data +node-a +not mounted +16 MiB`, r.run("status"))
	r.match(`(?s)█.*\n`+at+` .* \d+ KiB\n`, r.run("history", "pvc/data"))
	r.match(`(?s)`+at+` .*781.2 KiB.*gone.* cp \$'data:odd\\x1b\[2J\\n\\xff' \. --at `+at, r.run("history", "data", name))
	r.match(`^removed +/?odd\\x1b\[2J\\(n|x0a)\\xff\n$`, r.run("diff", "data", "--from", at))

	r.match(`^Copied 1 file .*odd\\x1b`, r.run("cp", "data:/"+name, dir, "--at", at))
	if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || string(got) != content {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
	r.refuses("--overwrite", "cp", "data:", dir, "--at", at)
	r.run("cp", "data:", dir, "--at", at, "--overwrite")
	r.refuses("no such file", "cp", "data:absent", dir, "--at", at)
	r.refuses("available: ", "cp", "data:/", dir, "--at", "3d")
	r.refuses("use a time", "cp", "data:/", dir, "--at", "")
	r.refuses(`"at" not set`, "cp", "data:/", dir)
}

func TestCutReplyIsNeverTakenForWhole(t *testing.T) {
	r, dir := newRig(t), t.TempDir()
	at := r.write("f", "1")
	// All the data arrives, in one frame, and only the last frame is missing.
	r.cut(len(r.run("cp", "data:f", "-", "--at", at)) + 5)
	r.refuses("cut short", "cp", "data:f", dir, "--at", at)
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("it left %v, %v", left, err)
	}
	r.cut(20)
	r.refuses("cut short", "diff", "data", "--from", "cp:1")
}

func TestRollbackAsksAndCanBeUndone(t *testing.T) {
	r := newRig(t)
	const pods = "/api/v1/namespaces/shop/pods"
	at := r.write("f", "1")
	r.write("f", "")
	r.put(pods, `{"items": [{"metadata": {"name": "db-0"}, "spec": {"volumes": [{"persistentVolumeClaim": {"claimName": "data"}}]}}]}`)
	r.refuses("in use by pod/db-0", "rollback", "data", "--at", at, "--yes")
	r.put(pods, "")
	r.refuses("not confirmed", "rollback", "data", "--at", at)
	r.match("removed", r.run("diff", "data", "--from", at))

	// One who may not list pods is still refused, by the node.
	writer, err := nilfs.OpenImage(r.volume.Image, nilfs.ReadWrite)
	r.Must(err)
	r.refuses("in use", "rollback", "data", "--at", at, "--yes")
	r.Must(writer.Close())

	out, err := r.try("y\n", "rollback", "data", "--at", at)
	r.Must(err)
	r.match("^$", r.run("diff", "data", "--from", at))
	r.run("rollback", "data", "--at", r.match(`To undo: .* --at (cp:\d+) .*-n shop`, out)[1], "--yes")
	r.match("removed", r.run("diff", "data", "--from", at))
}

func TestForgettingUpToNowLeavesNoDeletedFile(t *testing.T) {
	r := newRig(t)
	r.write("secret", "1")
	r.write("secret", "")
	r.refuses("not confirmed", "forget", "data", "--before", "0s")
	r.run("history", "data", "secret")
	_, err := r.try("yes\n", "forget", "data", "--before", "0s")
	r.Must(err)
	r.refuses("in any kept checkpoint", "history", "data", "secret")
}

// The node encodes types of its own, which must not drift from the promised ones.
func TestRepliesHaveOnlyThePromisedFields(t *testing.T) {
	r := newRig(t)
	at := r.write("f", "1")
	r.write("f", "")
	c := r.client()
	for _, step := range []struct {
		op   kubectlapi.Operation
		into any
	}{
		{kubectlapi.OpRollback, new(kubectlapi.Rolled)}, {kubectlapi.OpTimeline, new(kubectlapi.Moment)},
		{kubectlapi.OpVersions, new(kubectlapi.Version)}, {kubectlapi.OpForget, new(kubectlapi.Forgotten)},
	} {
		lines, err := kubectlapi.CallAll[json.RawMessage](t.Context(), c, step.op, "data", kubectlapi.Query{At: at, Path: "f"})
		if err != nil || len(lines) == 0 {
			t.Fatalf("%s: %d lines, %v", step.op, len(lines), err)
		}
		for _, line := range lines {
			strict := json.NewDecoder(strings.NewReader(string(line)))
			strict.DisallowUnknownFields()
			r.Must(strict.Decode(step.into))
		}
	}
	if _, err := kubectlapi.Call[kubectlapi.Rolled](t.Context(), c, kubectlapi.OpRollback, "data", kubectlapi.Query{At: at, Volume: "earlier"}); err == nil {
		t.Error("a claim that has another volume by now was rolled back")
	}
}

func TestRestoreGoesToItsSourcesNodeAndShowsARefusal(t *testing.T) {
	r := newRig(t)
	r.put(claimsPath+"/new", `{"status": {"phase": "Pending"}}`)
	r.put("/api/v1/namespaces/shop/events", `{"items": [{"message":
		"failed to provision: rpc error: code = OutOfRange desc = too early; available: cp:1 to cp:2; delete the claim and make a new one"}]}`)
	if _, err := r.try("", "restore", "data", "--at", "3d", "--to", "new"); err == nil || err.Error() != "too early; available: cp:1 to cp:2" {
		t.Errorf("got %v", err)
	}
	if !slices.Equal(r.deleted, []string{claimsPath + "/new"}) {
		t.Errorf("it deleted %q", r.deleted)
	}
	r.match(`"csi.nilfs.io/at":"3d","volume.kubernetes.io/selected-node":"node-a".*"storage":"16Mi"`, r.get(claimsPath))
	r.put("/api/v1/namespaces/shop/events", "{}")
	r.refuses("there is no such node, or it has no driver", "restore", "data", "--at", "1m", "--to", "new")
	r.put("/api/v1/namespaces/shop/events", `{"items": [{"message": "rpc error: code = ResourceExhausted desc = the pool has 1 MiB free"}]}`)
	r.refuses("node-a has no room", "restore", "data", "--at", "1m", "--to", "new")

	r.put(claimsPath+"/data", strings.Replace(r.get(claimsPath+"/data"), kubectlapi.Group, "other.example.com", 1))
	r.bind("1", "other.example.com")
	r.refuses("a volume of other.example.com", "snapshot", "data", "--at", "1m")
}

func TestOnlyAFinalErrorOfTheSnapshotterIsARefusal(t *testing.T) {
	for err, want := range map[string]string{
		`OutOfRange desc = "3d" is too early; delete the VolumeSnapshot and make a new one`: `"3d" is too early`,
		`Unavailable desc = node a: no node plugin is running there`:                        "",
	} {
		if got, found := permanentError(fmt.Sprintf("failed to take snapshot of the volume v: %q", "rpc error: code = "+err)); got != want || found != (want != "") {
			t.Errorf("%s: got %q, %t", err, got, found)
		}
	}
}

func TestLocalTimeIsSentWithItsOffset(t *testing.T) {
	now := time.Date(2026, 3, 1, 1, 0, 0, 0, time.FixedZone("", 5*3600+1800))
	for typed, want := range map[string]moment{
		"0:30": "2026-03-01T00:30:00+05:30", "2026-02-01 10:01": "2026-02-01T10:01:00+05:30",
		"2026-02-01 10:01z": "2026-02-01 10:01z", "10 min ago": "10 min ago", "cp:7": "cp:7", "soon": "",
	} {
		if got, err := parseMoment(typed, now); got != want || (err == nil) != (want != "") {
			t.Errorf("%q became %q, %v; want %q", typed, got, err, want)
		}
	}
}

func TestJSONCannotSteerATerminal(t *testing.T) {
	r := newRig(t)
	const name = "odd\u009b2J\x7f\u202e"
	r.match(`odd\\u009b2J\\u007f\\u202e"`, r.run("cp", "data:/"+name, t.TempDir(), "--at", r.write(name, "1"), "-o", "json"))
}
