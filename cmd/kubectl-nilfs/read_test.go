package main

import (
	"strings"
	"testing"
)

func TestFilesAreReadAtAMoment(t *testing.T) {
	r := newRig(t)
	const contents = "raw\x1b[2J\xff"
	r.write("kept", "1")
	at := r.write("odd\n", contents)
	r.write("odd\n", "")
	r.write("later", "1")
	r.match(`NAME\n0644 +0:0 +1 byte .* kept\n0644 +0:0 +8 bytes .* odd\\x0a\n$`, r.run("ls", "data", "--at", at))
	r.match(`NAME\n.* kept\n.* later\n$`, r.run("ls", "pvc/data:/"))
	r.match(`NAME\n.* later\n$`, r.run("ls", "data:later"))
	if got := r.run("cat", "data:/odd\n", "--at", at); got != contents {
		t.Errorf("cat gives %q", got)
	}
	r.match(`^added +later\n$`, r.run("diff", "data:later", "--from", at))
	r.match(`^$`, r.run("diff", "data:kept", "--from", at))
	r.refuses("no such file", "diff", "data:kpet", "--from", at)
	r.refuses("no such file", "ls", "data:later", "--at", at)
	r.refuses("no such file", "cat", "data:odd\n")
	r.refuses("is a directory", "cat", "data")
	for _, command := range []string{"ls", "cat"} {
		r.refuses("nilfs-csi-read-files", command, "data:kept", "--as=viewer", "--as-group=get timelines/proxy.csi.nilfs.io shop/data")
	}

	r.cut(len(r.run("cp", "data:kept", "-", "--at", at)) + 5)
	if _, err := r.try("", "cat", "data:kept", "--at", at); err == nil || !strings.Contains(err.Error(), "cut short") {
		t.Errorf("a reply without its end gives %v", err)
	}
}
