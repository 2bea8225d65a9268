package faults

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestNamesStayPlainText(t *testing.T) {
	const name = "odd\x1b[2J\u009b\u202e\x7f\r\nforged"
	expectPlain := func(where, out string) {
		t.Helper()
		if !strings.Contains(out, "odd") || display.Plain(out) != out || strings.Contains(out, "\nforged") {
			t.Errorf("%s has %q", where, out)
		}
	}
	testenv.Need(t, testenv.FUSE)
	d := drivertest.New(t, testenv.Binary(t), "fuse").Start()
	v := d.Mounted(drivertest.Spec{Name: name})
	v.Write(name, "content")
	d.Must(unix.Mknod(v.Path(name+"\xff"), unix.S_IFSOCK, 0))
	v.Unmount()

	for _, args := range [][]string{
		{"diff", v.Image, "--from", "cp:1"}, {"diff", v.Image, "--from", "cp:1", "--json"},
		{"export", v.Image}, {"export", v.Image, name + "/below"}, {"export", v.Image, "--at", name},
	} {
		var out strings.Builder
		cmd := exec.CommandContext(t.Context(), d.Config.Executable, args...)
		if cmd.Stderr = &out; args[0] != "export" {
			cmd.Stdout = &out
		}
		_ = cmd.Run() // some must fail, and say why
		expectPlain(strings.Join(args[:1], " "), out.String())
	}

	// The text of an error becomes an Event.
	d.Must(os.WriteFile(filepath.Join(d.Dir, name), nil, 0o600))
	v.Staging = filepath.Join(d.Dir, name, "stage")
	if err := v.Stage(); err == nil {
		t.Error("the volume is staged below a file")
	} else {
		expectPlain("the error", err.Error())
	}
	d.Must(os.WriteFile(filepath.Join(filepath.Dir(v.Image), "refs", name+".json"), nil, 0o600))
	d.Restart()
	_, problem, _ := strings.Cut(d.Log(), "out of service")
	expectPlain("the log", d.Log())
	expectPlain("the log of a start", problem)
}
