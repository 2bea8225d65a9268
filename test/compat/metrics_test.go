package compat

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

var (
	typeLine   = regexp.MustCompile(`(?m)^# TYPE (nilfs_\w+) (\w+)$`)
	sampleLine = regexp.MustCompile(`(?m)^(nilfs_\w+)\{(.*)\}`)
	labelPair  = regexp.MustCompile(`(\w+)="(?:[^"\\]|\\.)*"`)
)

// metrics lists what a running driver and its cleaner export, with types and labels.
// A metric shows only while it has a sample, so the pool has a mounted volume
// and one in trouble.
func metrics(t *testing.T) (names []string) {
	testenv.Need(t, testenv.FUSE)
	binary, address := testenv.Binary(t), freeAddress(t)
	d := drivertest.New(t, withFlag(t, binary, "--metrics-address="+address), "fuse").Start()
	mounted := d.Mounted(drivertest.Spec{Name: "mounted"})
	must(t, os.Remove(d.Create(drivertest.Spec{Name: "lost"}).Image))

	var page string
	d.Eventually("there are metrics of the mounted volume", func() bool {
		_, page = get(t, address, "/metrics")
		return strings.Contains(page, drivertest.KeyOf(mounted.ID))
	})
	for _, match := range typeLine.FindAllStringSubmatch(page, -1) {
		names = append(names, match[1]+" "+match[2])
	}
	for _, sample := range sampleLine.FindAllStringSubmatch(page, -1) {
		for _, label := range labelPair.FindAllStringSubmatch(sample[2], -1) {
			names = append(names, sample[1]+"{"+label[1]+"}")
		}
	}
	return names
}

// withFlag gives a script that runs a program with one more flag.
func withFlag(t *testing.T, program, flag string) string {
	t.Helper()
	// Another process writes it: a descriptor open here could leak into a
	// parallel test's child, and running the script would then fail with ETXTBSY.
	script := filepath.Join(t.TempDir(), "run")
	run(t, "sh", "-ec", `printf %s "$1" >"$0"; chmod +x "$0"`, script, fmt.Sprintf("#!/bin/sh\nexec %q \"$@\" %q\n", program, flag))
	return script
}

func freeAddress(t *testing.T) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

// get gives the status and body of a page, or zeros if nothing answers.
func get(t *testing.T, address, path string) (status int, body string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+address+path, nil)
	must(t, err)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, ""
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(content)
}
