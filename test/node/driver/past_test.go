package driver

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
)

// nextSecond waits for the first moment that stands for all that has been synced.
func nextSecond() time.Time {
	moment := time.Now().Truncate(time.Second).Add(time.Second)
	time.Sleep(time.Until(moment) + 20*time.Millisecond) // the kernel's clock lags by a tick
	return moment
}

// copiesOfThePast gives a restore and a clone of one moment.
func copiesOfThePast(t *testing.T, d *drivertest.Driver, v drivertest.Volume, moment time.Time) []drivertest.Volume {
	at := map[string]string{"at": moment.Format(time.RFC3339)}
	request := drivertest.SnapshotRequest("past", v.ID)
	request.Parameters = at
	response, err := d.CreateSnapshot(t.Context(), request)
	d.Must(err)
	snapshot := response.GetSnapshot()
	if used := snapshot.GetCreationTime().AsTime(); !used.Before(moment) {
		t.Errorf("the snapshot of %v is dated %v", moment, used)
	}
	for _, source := range []string{"", snapshot.GetSnapshotId()} {
		_, err = d.TryCreate(spec{Name: "no clone", From: source, Parameters: at})
		d.Refused(err, codes.InvalidArgument, "parameter at")
	}
	return []drivertest.Volume{
		d.Create(spec{Name: "restored", From: snapshot.GetSnapshotId()}),
		d.Create(spec{Name: "clone", From: v.ID, Parameters: at}),
	}
}

func copiesHoldOneMomentAlone(t *testing.T, d *drivertest.Driver) {
	v := d.Start().Mounted(spec{Name: "data"})
	secret, wanted := "secret-"+rand.Text(), "wanted-"+rand.Text()
	v.WriteSynced("earlier-"+secret, secret)
	v.WriteSynced("cut", "-"+strings.Repeat(secret, 500))
	v.WriteSynced("f", secret)
	v.Snapshot("earlier")
	d.Must(os.Remove(v.Path("earlier-" + secret)))
	d.Must(os.Truncate(v.Path("cut"), 1))
	v.WriteSynced("f", wanted)
	moment := nextSecond()
	v.WriteSynced("later-"+secret, secret)
	v.Write("f", secret)

	for _, made := range copiesOfThePast(t, d, v, moment) {
		image, err := os.ReadFile(made.Image)
		d.Must(err)
		if bytes.Contains(image, []byte(secret)) || !bytes.Contains(image, []byte(wanted)) {
			t.Errorf("the image of %s holds bytes of another state, or not of its own", made.ID)
		}
		var own string
		for line := range strings.Lines(command(t, d, true, "lscp", made.Image)) {
			if number := strings.Fields(line)[0]; number != "NUMBER" {
				own += "cp:" + number + " "
				if out := command(t, d, true, "diff", made.Image, "--from", "cp:"+number, "--json"); out != "[\n]\n" {
					t.Errorf("checkpoint %s is another state: %s", number, out)
				}
			}
		}
		foreign := []string{moment.Add(-time.Second).Format(time.RFC3339)}
		for no := 1; no <= 8; no++ {
			if at := fmt.Sprint("cp:", no); !strings.Contains(own, at+" ") {
				foreign = append(foreign, at)
			}
		}
		dir := filepath.Join(d.Dir, "past")
		d.Must(os.MkdirAll(dir, 0o700))
		for _, at := range foreign[:3] {
			command(t, d, false, "export", made.Image, "--at", at)
			command(t, d, false, "diff", made.Image, "--from", at)
			command(t, d, false, "rollback", made.Image, "--at", at)
			command(t, d, false, "mount", made.Image, dir, "--at", at)
			_, err := d.TryCreate(spec{Name: "further", From: made.ID, Parameters: map[string]string{"at": at}})
			d.Refused(err, codes.OutOfRange, "available")
		}
		d.Must(made.Stage())
		d.Must(made.Publish())
		made.Expect("f", wanted)
		made.Expect("cut", "-")
		if out := command(t, d, true, "export", made.Target); strings.Contains(out, secret) {
			t.Errorf("the mount of %s shows another state", made.ID)
		}
	}
}

// command runs nilfs-csi, which must succeed or else find its moment out of range.
func command(t *testing.T, d *drivertest.Driver, succeeds bool, args ...string) string {
	t.Helper()
	var complaint strings.Builder
	cmd := exec.CommandContext(t.Context(), d.Config.Executable, args...)
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if succeeds != (err == nil) || !succeeds && !strings.Contains(complaint.String(), "outside the kept history") {
		t.Fatalf("%q: %v: %s", args, err, &complaint)
	}
	return string(out)
}
