package main

import (
	"bufio"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/nilfs-csi/nilfs-csi/internal/api/when"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/chromium"
	"github.com/nilfs-csi/nilfs-csi/internal/volume"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

// browse serves the page until the test ends, and gives its address.
func (r *rig) browse(args ...string) string {
	printed, out := io.Pipe()
	cmd := newRootCommand()
	cmd.SetArgs(append([]string{"--kubeconfig=/dev/null", "--server=" + r.api.URL, "--namespace=shop", "--as=owner", "browse", "--open=false"}, args...))
	cmd.SetOut(out)
	cmd.SetErr(io.Discard)
	ended := make(chan error, 1)
	go func() { ended <- errors.Join(cmd.ExecuteContext(r.t.Context()), out.Close()) }()
	r.t.Cleanup(func() { r.Must(<-ended) })
	address, err := bufio.NewReader(printed).ReadString('\n')
	r.Must(err)
	return strings.TrimSpace(address)
}

func TestThePageHasItsUsersRights(t *testing.T) {
	r := newRig(t)
	r.startArchive()
	archived := r.writeArchived("old")
	r.writeArchived("secret")
	// The cleaner drops what the archive keeps.
	r.Eventually("the checkpoint is dropped", func() bool {
		v, err := volume.Image(r.volume.Image).OpenInProcess(true)
		if err != nil {
			return false
		}
		at, _ := when.Parse(archived, nil)
		return errors.Join(v.DeleteCheckpoints([]nilfs.CheckpointNo{at.Number()}), v.Close()) == nil
	})
	r.put(claimsPath+"/new", `{"status": {"phase": "Bound"}}`)

	tab := chromium.Open(t, r.browse())
	tab.Await("#rows", "secret")
	tab.Await("#summary", "Node: node-a")
	r.match(`^kubectl nilfs cp data:/ \. --at cp:\d+ .*-n shop$`, tab.Text("#download-command"))
	tab.Do(chromedp.Focus(chromedp.CSS("#chart")))
	tab.Press(kb.Home)
	r.Eventually("the arrow key reaches "+archived, func() bool {
		tab.Press(kb.ArrowRight)
		return strings.Contains(tab.Text("#chosen"), "("+archived+")")
	})
	tab.Await("#only-archived", "Only the archive has this moment")
	tab.Screenshot("archive")
	tab.Click("#restore")
	tab.Do(chromedp.SendKeys(chromedp.CSS("#name"), "new"+kb.Enter))
	tab.Await("#outcome", "pvc/new is restored from data")
	r.match("kubectl nilfs restore data --at "+archived+" --to new ", tab.Text("#dialog-command"))
	if at := r.createdClaim().Annotations[atAnnotation]; at != archived {
		t.Errorf("it restores %s", at)
	}

	tab.Do(chromedp.Navigate(r.browse("data", "--as=viewer", "--as-group=get timelines/proxy.csi.nilfs.io shop/data")))
	if page := tab.Await("body", "nilfs-csi-read-files"); strings.Contains(page, "secret") || !strings.Contains(page, "(cp:") {
		t.Errorf("one who may see only times gets:\n%s", page)
	}
	tab.Screenshot("forbidden")
	tab.Click("#undo")
	tab.Click("#confirm")
	tab.Await("#dialog-failure", "nilfs-csi-change-history")

	tab.Do(chromedp.Navigate(r.browse("data", "--as=stranger")))
	tab.Await("#failure", "nilfs-csi-view-history")
	r.put(claimsPath, "{}")
	tab.Do(chromedp.Navigate(r.browse()))
	tab.Await("#nothing", "no bound claim")
	tab.Screenshot("no-claims")
}
