package browse

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/chromium"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs"
)

const (
	oldConfig = "listen: 0.0.0.0:8080\ndatabase:\n  host: db.shop.svc\n  pool: 20\nreports:\n  keep: 90d\n  format: csv\n"
	newConfig = "listen: 0.0.0.0:8080\ndatabase:\n  host: db.shop.svc\n  pool: 20\nreports:\n  keep: 10m\n  format: csv\n"
)

func report(i int) (name, contents string) {
	return fmt.Sprintf("reports/week-%02d.csv", i), strings.Repeat(fmt.Sprintf("%d,widgets,1200\n", i), 4000)
}

// shop writes a past with a gap, a snapshot and an accident. It gives the last checkpoint before that.
func (r rig) shop() (before nilfs.CheckpointNo) {
	var nos []nilfs.CheckpointNo
	for i := range 40 {
		nos = append(nos, r.edit(time.Duration(170-4*i)*time.Minute, func(e editor) {
			e.write(report(i))
			e.write(fmt.Sprintf("uploads/photo-%02d.jpg", i), strings.Repeat("\x00\xff", 9000*(i*i%11+1)))
			if i == 0 {
				e.write("config.yaml", oldConfig)
				e.write("notes.txt", "Call the bank.\n")
				e.write("drafts/plan.md", "one\n")
			}
		}))
	}
	r.edit(9*time.Minute, func(e editor) {
		for i := range 40 {
			name, _ := report(i)
			e.remove(name)
		}
		e.write("config.yaml", newConfig)
	})
	r.edit(3*time.Minute, func(e editor) {
		e.rename("drafts", "final")
		e.write("final/plan.md", "two\n")
		e.write("error.log", "no reports\n")
	})
	v, err := r.image.OpenInProcess(true)
	testenv.Must(r, err)
	testenv.Must(r, errors.Join(v.Mark(r.Context(), nos[25], true), v.DeleteCheckpoints(nos[4:14]), v.Close()))
	return nos[39]
}

func row(path string) string { return fmt.Sprintf("tr[data-path=%q] button", path) }

func TestAnAccidentIsFoundAndUndone(t *testing.T) {
	r := newRig(t)
	before := r.shop()
	r.mount()
	address, _ := r.browse("data")
	tab := chromium.Open(t, address)
	r.wantText(tab.Await("#chosen", fmt.Sprintf("(cp:%d)", before)), "40 files removed")
	r.wantText(tab.Await("#rows", "reports/"), "reports/\t40 changes inside", "config.yaml\tchanged", "error.log\tadded", "drafts/\trenamed to final, 1 change inside", "final/\trenamed from drafts", "notes.txt\t\t15 bytes")
	for _, kind := range []string{"gap", "snapshot", "loss", "writes"} {
		tab.Do(chromedp.WaitReady(chromedp.CSS("#chart ." + kind)))
	}
	tab.Click(row("config.yaml"))
	tab.Await("#text", "keep: 90d")
	tab.Click("[data-tab=compare]")
	tab.Await("#text", "-  keep: 90d\n+  keep: 10m")
	tab.Screenshot("accident")
	if got := r.download(tab); got != oldConfig {
		t.Errorf("the download is %q", got)
	}
	r.sh(tab.Text("#download-command"))
	r.wantFile("config.yaml", oldConfig)

	// A file keeps its marks and its diff when a directory above it is renamed.
	tab.Click(row("drafts"))
	r.wantText(tab.Await("#files", "This directory is now final"), "plan.md\tchanged")
	tab.Click(row("drafts/plan.md"))
	tab.Await("#text", "-one\n+two")
	tab.Click("#trail button")
	tab.Await("#rows", "reports/")

	tab.Click(row("reports"))
	tab.Await("#rows", "week-39.csv\tremoved")
	tab.Click("#undo")
	tab.Await("#dialog-command", fmt.Sprintf("nilfs-csi undo data /reports --at cp:%d", before))
	tab.Click("#confirm")
	_, revert, _ := strings.Cut(tab.Await("#outcome", "40 restored"), "To take this back: ")
	tab.Screenshot("undone")
	name, contents := report(7)
	r.wantFile("data/"+name, contents)
	r.wantFile("data/config.yaml", newConfig)
	tab.Click("#close")
	if rows := tab.Await("#rows", "week-39.csv"); strings.Contains(rows, "removed") {
		t.Errorf("after the undo it shows:\n%s", rows)
	}
	r.wantText(r.sh(revert), "40 removed")

	tab.Click("#restore")
	tab.Do(chromedp.SendKeys(chromedp.CSS("#name"), "data.img"+kb.Enter))
	tab.Await("#dialog-failure", "exists already")
	tab.Do(chromedp.SendKeys(chromedp.CSS("#name"), ".copy"+kb.Enter))
	tab.Await("#outcome", "is restored")
	r.sh(strings.Replace(tab.Text("#dialog-command"), ".copy", ".second", 1))
	for _, copy := range []string{"data.img.copy", "data.img.second"} {
		if got := r.sh("nilfs-csi export " + copy + " " + name + " | tar -xO"); got != contents {
			t.Errorf("%s has %.50q", copy, got)
		}
	}
}

func TestADiffIsWithWhatThePathHasNow(t *testing.T) {
	r := newRig(t)
	at := r.edit(time.Hour, func(e editor) {
		for _, name := range []string{"edited", "moved", "gone", "two  spaces"} {
			e.write(name, "old\n")
		}
	})
	r.edit(time.Minute, func(e editor) {
		e.rename("edited", "edited.bak")
		e.write("edited", "new\n")
		e.rename("moved", "elsewhere")
		e.remove("gone")
	})
	address, _ := r.browse("data.img")
	for name, want := range map[string]string{"edited": `-old\n+new`, "moved": "It is now elsewhere. The contents are the same", "gone": "removed since"} {
		_, _, got := r.request(http.MethodGet, fmt.Sprintf("%scompare?at=cp:%d&path=%s", address, at, name), nil)
		r.wantText(got, want)
	}
	tab := chromium.Open(t, address)
	tab.Click(row("two  spaces"))
	tab.Await("#undo-command", "two  spaces")
}

func (r rig) download(tab chromium.Tab) string {
	status, header, body := r.request(http.MethodGet, chromium.Run(tab, chromedp.Evaluate[string](`document.getElementById("download").href`)), nil)
	if status != http.StatusOK || !strings.HasPrefix(header.Get("Content-Disposition"), "attachment;") || header.Get("Content-Type") != "application/octet-stream" {
		r.Errorf("the download has the status %d and %v", status, header)
	}
	return body
}

func TestItWorksByKeyboard(t *testing.T) {
	r := newRig(t)
	before := r.shop()
	address, _ := r.browse("data.img")
	tab := chromium.Open(t, address)
	tabTo := func(selector string) {
		t.Helper()
		for range 30 {
			if tab.Press(kb.Tab); tab.Text(selector+":focus") != "" || chromium.Run(tab, chromedp.Evaluate[bool](fmt.Sprintf("document.activeElement.matches(%q)", selector))) {
				return
			}
		}
		t.Fatal("the Tab key does not reach ", selector)
	}
	tab.Await("#rows", "reports/")
	tabTo("#when")
	tab.Press("130m" + kb.Enter)
	tab.Await("#past-failure", "available on either side")
	tab.Press(strings.Repeat(kb.Backspace, 4) + "12m" + kb.Enter)
	tab.Await("#chosen", "before the moment asked for")
	tabTo("#chart")
	tab.Press(kb.PageDown)
	tab.Await("#chosen", "a snapshot")
	tab.Press(kb.PageUp + kb.ArrowLeft)
	tab.Await("#chosen", fmt.Sprintf("(cp:%d)", before-1))
	tabTo("#rows button")
	tab.Press(kb.ArrowDown + kb.ArrowDown + kb.Enter)
	tab.Await("#range", "1 to 39 of 39")
	tab.Press(kb.ArrowDown + kb.Enter)
	tab.Await("#text", "1,widgets")
	tab.Press(kb.Backspace)
	tab.Await("#rows", "config.yaml")
	tab.Press(kb.End + kb.ArrowUp + kb.ArrowUp + kb.Enter)
	tab.Await("#selected", "config.yaml")
	tabTo("[data-tab=versions]")
	tab.Press(kb.Enter)
	tab.Await("#versions", "bytes")
	tabTo("#versions button")
	tab.Press(kb.Enter)
	tab.Await("#rows", "config.yaml\t\t") // the newest version is the present one
	tabTo("#undo")
	tab.Press(kb.Enter)
	tabTo("#confirm")
	tab.Press(kb.Enter)
	tab.Await("#dialog-failure", "is not mounted for writing")
	tab.Press(kb.Escape)
	tab.Do(chromedp.WaitNotVisible(chromedp.CSS("#dialog")))
}

func TestHostileNamesAndContentsStayText(t *testing.T) {
	const markup = `<img src=x onerror="document.title='owned'"><script>document.title='owned'</script>`
	names := map[string]string{
		`<img src=x onerror=alert(1)>`: "", `"><svg onload=alert(1)>.html`: "", `'; touch owned; '$(touch owned)`: "", `a&path=b#c?d%41+ e`: "", "--overwrite": "", "__proto__": "",
		"two\nlines\x1b[2J": `two\x0alines\x1b[2J`, "not-utf8-\xff\xfe": `not-utf8-\xff\xfe`, "txt.\u202eexe": `txt.\xe2\x80\xaeexe`, `back\x41slash`: `back\\x41slash`,
		strings.Repeat("long", 63): "", "日本語": "",
	}
	r := newRig(t)
	r.edit(time.Hour, func(e editor) {
		for name := range names {
			e.write(name, markup+name)
		}
	})
	r.edit(time.Minute, func(e editor) {
		for name := range names {
			e.remove(name)
		}
		e.write("<h1>directory/<b>", markup)
	})
	r.mount()
	address, _ := r.browse("data")
	tab := chromium.Open(t, address)
	tab.Await("#rows", "<h1>directory/")
	for name, shown := range names {
		if shown == "" {
			shown = name
		}
		tab.Do(chromedp.Focus(chromedp.JSPath(fmt.Sprintf(`[...document.querySelectorAll("#rows button")].find(b => b.textContent === %q)`, shown))))
		tab.Press(kb.Enter)
		tab.Await("#selected", shown)
		tab.Await("#text", markup)
		if got := r.download(tab); got != markup+name {
			t.Errorf("the download of %q is %q", name, got)
		}
		r.sh(tab.Text("#undo-command"))
		r.wantFile("data/"+name, markup+name)
	}
	tab.Screenshot("hostile")
	if made := chromium.Run(tab, chromedp.Evaluate[int](`document.querySelectorAll("body img, body script, main h1, [onload], [onerror]").length`)); made != 0 || chromium.Run(tab, chromedp.Title()) == "owned" {
		t.Errorf("the volume has made %d elements, or run a script", made)
	}
	if _, err := os.Stat(filepath.Join(r.dir, "owned")); err == nil {
		t.Error("a name has run as a command")
	}
}

func TestALargeDirectoryComesAPageAtATime(t *testing.T) {
	const files = 100_000
	r := newRig(t)
	r.edit(time.Hour, func(e editor) {
		for i := range files {
			e.write(fmt.Sprintf("f%06d", i), "")
		}
	})
	r.edit(time.Minute, func(e editor) { e.remove("f077777") })
	address, _ := r.browse("data.img")
	tab := chromium.Open(t, address)
	step := func(what, selector, text string, act func()) {
		began := time.Now()
		act()
		tab.Await(selector, text)
		t.Logf("%s took %v.", what, time.Since(began).Round(time.Millisecond))
	}
	step("Opening", "#range", "1 to 200 of 100,000", func() {})
	step("Paging", "#rows", "f000399", func() { tab.Click("#next") })
	step("Filtering", "#range", "1 to 100 of 100", func() { tab.Do(chromedp.SendKeys(chromedp.CSS("#filter"), "F0777")) })
	step("Showing changes", "#range", "1 to 1 of 1", func() { tab.Click("#changed") })
	r.wantText(tab.Text("#rows"), "f077777\tremoved")
}

func TestAnEmptyVolumeAndFailuresSayWhatTheyAre(t *testing.T) {
	r := newRig(t)
	address, stop := r.browse("data.img")
	tab := chromium.Open(t, address)
	tab.Await("#no-files", "This directory was empty.")
	tab.Screenshot("empty")
	backgrounds := map[string]bool{}
	for _, theme := range []string{"dark", "light"} {
		tab.SetTheme(theme)
		backgrounds[chromium.Run(tab, chromedp.Evaluate[string](`getComputedStyle(document.body).backgroundColor`))] = true
	}
	if len(backgrounds) != 2 {
		t.Errorf("both themes have the background %v", backgrounds)
	}
	tab.Do(chromedp.SendKeys(chromedp.CSS("#when"), "soon"+kb.Enter))
	tab.Await("#past-failure", "use a time")
	testenv.Must(t, os.Remove(string(r.image)))
	tab.Click("#chart")
	tab.Await("#files-failure", "no such file")
	tab.Screenshot("error")
	stop()
	tab.Click("#refresh")
	if page := tab.Await("body", "does not answer"); strings.Contains(page, "Choose a moment") {
		t.Errorf("it goes on showing:\n%s", page)
	}
}
