//go:build long

package faults

import (
	"bytes"
	"flag"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
)

var (
	afterDrop = flag.Duration("after-drop", 30*time.Minute, "how long pgbench goes on after the table is dropped")
	dropClaim = flag.String("drop-claim", "", "the parameters of its claim, as NAME=VALUE,...")
)

// TestDroppedTableComesBack runs PostgreSQL with its default settings on a default
// claim of 2 GiB, at 200 transactions a second.
func TestDroppedTableComesBack(t *testing.T) {
	const scale, rate, rows = "50", "200", "10000"
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse")
	d.PoolOf(16<<10, t.TempDir())
	parameters := map[string]string{}
	for pair := range strings.SplitSeq(*dropClaim, ",") {
		if name, value, ok := strings.Cut(pair, "="); ok {
			parameters[name] = value
		}
	}
	v := d.Start().Mounted(drivertest.Spec{Name: "db", Size: 2 << 30, Parameters: parameters})
	p := newPostgres(t, d, v, "first")
	output(t, p.command("initdb", "--no-locale", "--username=test", "--auth=trust"), "")
	p.start()
	output(t, p.command("pgbench", "--initialize", "--quiet", "--scale", scale), "")
	const digest = "select count(*), md5(string_agg(note, '' order by id)) from precious;"
	want := output(t, p.client(0), "create table precious as select id, md5(id::text) as note from generate_series(1, "+rows+") id;"+digest)

	const before = 2 * time.Minute
	var report bytes.Buffer
	load := p.command("pgbench", "--client=4", "--rate", rate, "--time", fmt.Sprint(int((before + *afterDrop).Seconds())))
	load.Stdout, load.Stderr = &report, &report
	d.Must(load.Start())
	time.Sleep(before)
	dropped := time.Now()
	output(t, p.client(0), "drop table precious;")
	ended := make(chan error, 1)
	go func() { ended <- load.Wait() }()
	for running := true; running; {
		select {
		case err := <-ended:
			if running = false; err != nil {
				t.Fatalf("pgbench: %v: %s", err, &report)
			}
		case <-time.After(5 * time.Minute):
		}
		logReach(t, d, v, dropped)
	}
	t.Logf("%s", regexp.MustCompile(`(?m)^(tps|latency average|number of failed).*$`).FindAll(report.Bytes(), -1))

	// As a person would: find the loss in the listing, and restore the state before it.
	listing := output(t, exec.CommandContext(t.Context(), d.Config.Executable, "lscp", v.Target), "")
	t.Log("\n" + strings.Join(regexp.MustCompile(`(?m)^.* files? .*$`).FindAllString(listing, 60), "\n"))
	at := ""
	for _, row := range regexp.MustCompile(`(?m)^ *(\d+) +(\S+) .*files? truncated, \d+ KiB`).FindAllStringSubmatch(listing, -1) {
		if made, err := time.Parse(time.RFC3339, row[2]); err == nil && made.Sub(dropped).Abs() < 3*time.Second {
			at = "cp:" + row[1]
		}
	}
	if at == "" {
		t.Fatalf("no landmark is from %v", dropped)
	}
	d.Must(p.stop(syscall.SIGINT))
	restored := d.Mounted(drivertest.Spec{Name: "restored", Size: 2 << 30, From: v.ID, Parameters: map[string]string{"at": at}})
	p = newPostgres(t, d, restored, "second")
	p.start()
	if got := output(t, p.client(0), digest); got != want {
		t.Errorf("at %s the table is %q, want %q", at, got, want)
	}
}

// logReach says how far back every moment can be had, and single states.
func logReach(t *testing.T, d *drivertest.Driver, v drivertest.Volume, dropped time.Time) {
	past, err := volume.Image(v.Image).OpenPast(t.Context(), 0)
	d.Must(err)
	defer past.Close()
	d.Must(past.Guard(t.Context(), func() error {
		covered, err := when.Covered(past.History(), time.Now())
		s := v.Report()
		t.Logf("%v after the drop: %d MiB of files, %d MiB of history, %d MiB borrowed; every moment for %v, single states for %v",
			time.Since(dropped).Round(time.Minute), s.Live>>20, s.History>>20, v.Loan().Borrowed>>20, time.Since(covered).Round(time.Second), time.Since(s.Oldest).Round(time.Second))
		return err
	}))
}
