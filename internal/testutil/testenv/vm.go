package testenv

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/qemu"
)

const (
	seriesEnv = "NILFS_TEST_KERNEL"
	guestEnv  = "NILFS_TEST_GUEST"
	// windDown is the time between the guest's deadline, the machine's and
	// the test's own, so that each can still say where the one before it hung.
	windDown = 20 * time.Second
)

func inGuest() bool { return os.Getenv(guestEnv) != "" }

// InVM moves a test under a kernel that has NILFS2:
//
//	if !testenv.InVM(t) {
//		return
//	}
//
// On the host it runs the same test again in QEMU, relays its output and its
// result, fails if the kernel complained, and returns false. In the guest it
// returns true. There the test is root, t.TempDir is on an ext4 disk, and the
// host's files are read-only.
func InVM(t *testing.T, kernelArgs ...string) bool {
	t.Helper()
	if inGuest() {
		return true
	}
	Need(t, emulator)
	ctx := t.Context()
	if deadline, ok := t.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(-windDown))
		defer cancel()
	}
	kernel, err := qemu.FetchKernel(ctx, os.Getenv(seriesEnv))
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	machine := qemu.Machine{Kernel: kernel, Modules: []string{"nilfs2", "loop", "fuse", "xfs"}, MemoryMiB: 2048, Dir: dir, Script: guestScript(ctx, t, dir)}
	machine.KernelArgs = strings.Join(kernelArgs, " ")
	console, runErr := machine.Run(ctx)
	output, _ := os.ReadFile(filepath.Join(dir, "output")) // missing if the boot failed, as is the status
	status, _ := os.ReadFile(filepath.Join(dir, "status"))
	t.Logf("under Linux %s:\n%s", kernel.Version, output)
	switch complaints := kernelComplaints(console); {
	case runErr != nil || len(status) == 0:
		t.Fatalf("the guest did not finish (%v); its console:\n%s", runErr, console)
	case len(complaints) > 0:
		t.Fatalf("the kernel complained: %s\nits console:\n%s", complaints[0], console)
	case string(status) != "0\n":
		t.Fatalf("the test failed in the guest; its console:\n%s", console)
	}
	relaySkips(t, string(output))
	return false
}

func guestScript(ctx context.Context, t *testing.T, dir string) string {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cwd, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	words := []string{
		"env", guestEnv + "=1", "CI=" + os.Getenv("CI"), "PATH=" + os.Getenv("PATH"),
		"TMPDIR=" + qemu.ScratchDir, "HOME=" + qemu.ScratchDir,
	}
	// The guest is too slow to compile. Only a test that asks for the binary
	// hears that it could not be built.
	if err := build(ctx, dir); err != nil {
		words = append(words, buildErrorEnv+"="+err.Error())
	}
	words = append(words, self, "-test.v", "-test.run="+runPattern(t.Name(), flag.Lookup("test.run").Value.String()))
	if deadline, ok := ctx.Deadline(); ok {
		words = append(words, fmt.Sprint("-test.timeout=", max(time.Until(deadline)-2*windDown, time.Second)))
	}
	for i, word := range words {
		words[i] = quote(word)
	}
	return fmt.Sprintf("cd %s\n%s >%[3]s/output 2>&1\necho $? >%[3]s/status\n", quote(cwd), strings.Join(words, " "), qemu.SharedDir)
}

// runPattern selects one test, and those of its subtests that the user did.
func runPattern(name, user string) string {
	levels := strings.Split(name, "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	if deeper := strings.Split(user, "/"); len(deeper) > len(levels) {
		levels = append(levels, deeper[len(levels):]...)
	}
	return strings.Join(levels, "/")
}

func quote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }

// relaySkips repeats the guest's skips, which would otherwise count as passes.
func relaySkips(t *testing.T, output string) {
	t.Helper()
	for _, m := range regexp.MustCompile(`(?m)^ *--- SKIP: `+regexp.QuoteMeta(t.Name())+`(?:/(\S+))? `).FindAllStringSubmatch(output, -1) {
		if m[1] == "" {
			t.Skip("skipped in the guest")
		}
		t.Run(m[1], func(t *testing.T) { t.Skip("skipped in the guest") })
	}
}

const expectMark = "the test expects: "

// ExpectKernelMessage lets the guest's kernel log lines that contain text
// from now on, for a test that provokes them.
func ExpectKernelMessage(t testing.TB, text string) {
	t.Helper()
	if !inGuest() {
		t.Fatal("ExpectKernelMessage is for tests under InVM")
	}
	if err := os.WriteFile("/dev/kmsg", []byte("<4>"+expectMark+text+"\n"), 0); err != nil {
		t.Fatal(err)
	}
}

// complaint matches errors of any origin, and warnings of NILFS2 or with a
// stack trace.
var complaint = regexp.MustCompile(`^<[0-3]>|^<4>.*(NILFS|WARNING:|BUG:|Call Trace)`)

func kernelComplaints(console string) []string {
	expected := []string{
		"mounting unchecked fs", // the start of any recovery
		"reboot: Power down",
	}
	var complaints []string
	for line := range strings.Lines(console) {
		line = strings.TrimSpace(line)
		if _, text, ok := strings.Cut(line, expectMark); ok {
			expected = append(expected, text)
		}
		if complaint.MatchString(line) && !slices.ContainsFunc(expected, func(text string) bool { return strings.Contains(line, text) }) {
			complaints = append(complaints, line)
		}
	}
	return complaints
}
