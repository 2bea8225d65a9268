package history

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	gocmp "github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/drivertest"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func undoRecoversAFullClaim(r rig) {
	v := r.claim("data", claimSize)
	stop := r.busy(v)
	content := r.fill(v, fileCount)
	time.Sleep(4 * time.Second)
	// The writer's checkpoints fall into the midst of it.
	for i := range fileCount {
		r.Must(os.Remove(v.Path(nameOf(i))))
		time.Sleep(25 * time.Millisecond)
	}
	r.Must(os.Remove(v.Path("reports")))
	v.Write("since", "stays")
	time.Sleep(3 * time.Second)
	r.match(`153 files removed, 76.5 MiB`, r.run("lscp", v.Target))
	r.match(`restored +reports/\n(?s).*15[45] restored; 76.5 MiB written`, r.run("undo", v.Target))
	stop()
	r.expectAll(v, fileCount, content)
	v.Expect("since", "stays")
	r.match("Nothing to do", r.run("undo", v.Image, "reports"))
	v.Unmount()
	r.refuses("is not mounted for writing", "undo", v.Image)
}

func undoRefusesWhatCannotFit(r rig) {
	const count = claimSize / fileSize
	v := r.claim("data", claimSize, "historyLimit", "0")
	content := r.fill(v, count)
	time.Sleep(1100 * time.Millisecond)
	r.Must(os.RemoveAll(v.Path("reports")))
	r.refuses(`do not fit: they take 96\S* MiB.*Nothing was changed. Make the volume larger by`, "undo", v.Target, "reports")
	if left, err := os.ReadDir(v.Target); err != nil || len(left) > 0 {
		r.t.Errorf("it left %v, %v", left, err)
	}
	_, err := v.Expand(2 * claimSize)
	r.Must(err)
	r.run("undo", v.Target, "reports")
	r.expectAll(v, count, content)
}

// tree describes all that undo must keep, by path.
func (r rig) tree(dir string) map[string]string {
	r.t.Helper()
	all, first := map[string]string{}, map[uint64]string{}
	r.Must(filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		var st unix.Stat_t
		if err := cmp.Or(err, unix.Lstat(path, &st)); err != nil || path == dir {
			return err
		}
		target, _ := os.Readlink(path) // most are no links
		var content []byte
		if d.Type().IsRegular() && st.Size < mib {
			content, err = os.ReadFile(path)
		}
		if first[st.Ino] = cmp.Or(first[st.Ino], path); d.IsDir() {
			st.Size = 0
		}
		all[path[len(dir)+1:]] = fmt.Sprintf("%o %d:%d %d %v %d %q %q %s", st.Mode, st.Uid, st.Gid, st.Size, st.Mtim, st.Rdev, target, content, first[st.Ino])
		return err
	}))
	return all
}

func (r rig) shell(v drivertest.Volume, script string) {
	r.t.Helper()
	cmd := exec.CommandContext(r.t.Context(), "sh", "-ec", script)
	cmd.Dir = v.Target
	if out, err := cmd.CombinedOutput(); err != nil {
		r.t.Fatalf("%s: %v: %s", script, err, out)
	}
}

func undoKeepsEveryKindOfFileAndCanBeReverted(r rig) {
	v := r.claim("data", 0)
	r.shell(v, `mkdir -p top/a/b top/closed; cd top; echo one >a/file; ln a/file a/b/same; ln -s ../nowhere a/link; mkfifo a/pipe; mknod a/null c 1 3
echo x >a/sparse; truncate -s 1T a/sparse; echo secret >closed/key; echo old >../config; echo mine >../other; echo same >../owned
chown -hR 1234:5678 .; chmod 4751 a/file; chmod 2750 a; chmod 500 closed; touch -hd 2020-01-02T03:04:05.678Z a/* a/b a closed .`)
	want, at := r.tree(v.Target), r.moment(v)
	r.shell(v, `rm -r top; echo new >config; echo changed >other; chmod 600 owned`)
	broken := r.tree(v.Target)
	same := func(what string, want map[string]string) {
		r.t.Helper()
		if diff := gocmp.Diff(want, r.tree(v.Target)); diff != "" {
			r.t.Fatalf("%s (-want +got):\n%s", what, diff)
		}
	}

	r.refuses("does not exist", "undo", v.Target, "absent")
	r.refuses("add --overwrite", "undo", v.Target, "config")
	same("after two refusals", broken)
	out := r.run("undo", v.Target, "/top/", "config", "owned", "--at", at, "--overwrite")
	want["other"] = broken["other"]
	same("after the undo", want)
	revert := strings.Fields(r.match(`To take this back: nilfs-csi (.*)`, out)[1])
	r.run(revert...)
	same("after the revert", broken)

	// One file brings its directories along. What has changed since the undo is not reverted.
	out = r.run("undo", v.Target, "top/closed/key", "--at", at)
	if got := r.tree(v.Target); len(got) != len(broken)+3 || got["top/closed"] != want["top/closed"] {
		r.t.Errorf("got %v", got)
	}
	v.Write("top/closed/key", "newer")
	r.match(`left +top/closed/key`, r.run(strings.Fields(r.match(`To take this back: nilfs-csi (.*)`, out)[1])...))
	v.Expect("top/closed/key", "newer")
	v.Unmount()
}

func undoFollowsNoLink(r rig) {
	v, outside := r.claim("data", 0), r.t.TempDir()
	victim := filepath.Join(outside, "file")
	r.Must(os.WriteFile(victim, []byte("outside"), 0o600))
	r.shell(v, `mkdir dir; echo inside >dir/file; echo inside >file; ln -s `+outside+` link`)
	before, at := r.tree(outside), r.sync(v)
	r.shell(v, `rm -r dir file link; ln -s `+outside+` dir; ln -s `+victim+` file`)
	r.refuses("follows no link", "undo", v.Target, "dir/file", "--at", at, "--overwrite")
	r.refuses("does not exist", "undo", v.Target, "link/file", "--at", at)
	r.run("undo", v.Target, "../..", "--at", at, "--overwrite")
	v.Expect("dir/file", "inside\n")
	v.Expect("file", "inside\n")
	if diff := gocmp.Diff(before, r.tree(outside)); diff != "" {
		r.t.Error(diff)
	}
}

func undoBringsAttributesBack(r rig) {
	testenv.Need(r.t, testenv.Program("getfattr"), testenv.Program("setfacl"), testenv.Program("setcap"))
	v, lists := r.claim("data", 0), r.t.TempDir()
	list := "find . | sort | xargs getfattr -hd -m - -e hex >" + lists
	r.shell(v, `mkdir top; cd top; echo a >capable; echo b >plain; ln -s plain link; touch ../stays; chown 5 capable; setcap cap_net_raw+p capable
setfattr -hn trusted.k -v v link; setfacl -m u:7:rx,d:u:7:r .; setfacl -m u:7:- ../stays; cd ..; `+list+"/want")
	at := r.sync(v)
	r.shell(v, `rm -r top; setfacl -b stays; setfattr -n user.since -v v stays`)
	r.match(`left +stays`, r.run("undo", v.Target, "--at", at))
	r.run("undo", v.Target, "--at", at, "--overwrite")
	r.shell(v, list+"/got; diff "+lists+"/want "+lists+"/got")
	v.Unmount()
}

func undoMayExceedTheQuota(r rig) {
	v := r.claim("data", claimSize)
	content, at := r.fill(v, fileCount), r.sync(v)
	r.shell(v, `for f in reports/*; do cp $f $f.locked; rm $f; done`)
	r.runSlowly("undo", v.Target, "--at", at)
	r.expectAll(v, fileCount, content)

	// A volume that holds more than its size goes on with what it has.
	testenv.WantErr(r.t, "a new file", v.TryWriteSynced("new", content), unix.ENOSPC)
	r.shell(v, `dd if=reports/1 of=reports/0 conv=notrunc,fsync; mv reports/0 moved; rm reports/*.locked; cp moved new`)
	v.Unmount()
}
