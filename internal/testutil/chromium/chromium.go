// Package chromium drives a real browser, which reaches nothing but loopback.
package chromium

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const (
	program  = "chromium-headless-shell"
	patience = time.Minute
	// ScreenshotsEnv names a directory for Screenshot.
	ScreenshotsEnv = "NILFS_SCREENSHOTS"
)

// Tab ends the test on any error, and fails it if a script does.
type Tab struct {
	t   *testing.T
	ctx context.Context
}

// Open starts a browser that lasts until the test ends, or skips the test if there is none.
func Open(t *testing.T, address string) Tab {
	t.Helper()
	testenv.Need(t, testenv.Program(program))
	// The sandbox does not work for root.
	ctx, stop := chromedp.NewExecAllocator(context.Background(), slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(program), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.WindowSize(1280, 800), chromedp.StartTimeout(patience), chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	})...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	testenv.Must(t, chromedp.Do(ctx))
	messages, ended := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(ended)
		for m, err := range messages {
			// The page shows a refusal itself.
			if said := fmt.Sprint(m); err == nil && !strings.Contains(said, "Failed to load resource") {
				t.Error("the browser says: ", said)
			}
		}
	}()
	t.Cleanup(func() {
		closeTab()
		<-ended
	})
	tab := Tab{t, ctx}
	tab.Do(chromedp.Navigate(address))
	return tab
}

// Run gives an action's result.
func Run[T any](tab Tab, action chromedp.Action[T]) T {
	tab.t.Helper()
	ctx, cancel := context.WithTimeout(tab.ctx, patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	testenv.Must(tab.t, err)
	return result
}

// Do runs actions in order.
func (tab Tab) Do(actions ...chromedp.Action[chromedp.Void]) {
	tab.t.Helper()
	Run(tab, chromedp.Steps(actions...))
}

// Text gives what the visible elements for a selector show, a line or more for each.
func (tab Tab) Text(selector string) string {
	tab.t.Helper()
	return Run(tab, chromedp.Evaluate[string](fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText).join("\n")`, selector)))
}

// Await waits until the page is idle, and a part of it shows some text. It gives all of that part's.
func (tab Tab) Await(selector, text string) string {
	tab.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		if shown := tab.Text(selector); strings.Contains(shown, text) && Run(tab, chromedp.Evaluate[bool](`!document.querySelector('[aria-busy="true"]')`)) {
			return tab.Text(selector)
		} else if time.Now().After(deadline) {
			tab.t.Fatalf("%s does not show %q, but %.2000q. The page shows:\n%.2000s", selector, text, shown, tab.Text("body"))
		}
	}
}

// Click uses the mouse.
func (tab Tab) Click(selector string) {
	tab.t.Helper()
	tab.Do(chromedp.Click(chromedp.CSS(selector)))
}

// Press sends keys to whatever has the focus.
func (tab Tab) Press(keys string) {
	tab.t.Helper()
	tab.Do(chromedp.KeyEvent(keys))
}

// SetTheme takes light or dark, as a system's preference.
func (tab Tab) SetTheme(theme string) {
	tab.t.Helper()
	_, err := chromedp.Call(tab.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: theme}}})
	testenv.Must(tab.t, err)
}

// Screenshot writes one for each theme, if ScreenshotsEnv is set.
func (tab Tab) Screenshot(name string) {
	tab.t.Helper()
	dir := os.Getenv(ScreenshotsEnv)
	if dir == "" {
		return
	}
	for _, theme := range []string{"dark", "light"} {
		tab.SetTheme(theme)
		testenv.Must(tab.t, os.WriteFile(filepath.Join(dir, name+"-"+theme+".png"), Run(tab, chromedp.CaptureScreenshot()), 0o644))
	}
}
