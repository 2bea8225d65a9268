package browse

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/chromium"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func TestOnlyThePageItselfIsAnswered(t *testing.T) {
	r := newRig(t)
	address, _ := r.browse("data.img")
	u, err := url.Parse(address)
	testenv.Must(t, err)
	root := "http://" + u.Host
	for name, c := range map[string]struct {
		address string
		header  http.Header
		want    int
	}{
		"the page":            {address + "claims", http.Header{"Origin": {root}, "Sec-Fetch-Site": {"same-origin"}}, http.StatusOK},
		"localhost":           {address, http.Header{"Host": {"localhost:" + u.Port()}}, http.StatusOK},
		"a link to the page":  {address, http.Header{"Sec-Fetch-Site": {"cross-site"}, "Sec-Fetch-Dest": {"document"}}, http.StatusOK},
		"a link to a route":   {address + "claims", http.Header{"Sec-Fetch-Site": {"cross-site"}, "Sec-Fetch-Dest": {"document"}}, http.StatusForbidden},
		"no secret":           {root + "/claims", nil, http.StatusForbidden},
		"no path":             {root + "/", nil, http.StatusForbidden},
		"a part of it":        {address[:len(address)-2] + "/claims", nil, http.StatusForbidden},
		"another host's name": {address + "claims", http.Header{"Host": {"example.test:" + u.Port()}}, http.StatusForbidden},
		"another origin":      {address + "claims", http.Header{"Origin": {"http://127.0.0.1:1"}}, http.StatusForbidden},
		"a hidden origin":     {address + "claims", http.Header{"Origin": {"null"}}, http.StatusForbidden},
		"another port":        {address + "claims", http.Header{"Sec-Fetch-Site": {"same-site"}}, http.StatusForbidden},
		"an undo by GET":      {address + "undo?at=cp:1", nil, http.StatusNotFound},
	} {
		if got, header, _ := r.request(http.MethodGet, c.address, c.header); got != c.want || !strings.Contains(header.Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s: got %d with %v, want %d", name, got, header, c.want)
		}
	}
	if _, _, said := r.request(http.MethodPost, address+"restore?at=cp:1&name=../outside.img", nil); !strings.Contains(said, "no plain name") {
		t.Errorf("a restore to another directory gives %q", said)
	}
}

func TestAnotherSiteCannotActEvenWithTheAddress(t *testing.T) {
	r := newRig(t)
	r.edit(time.Hour, func(e editor) { e.write("f", "1") })
	address, _ := r.browse("data.img")
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%srestore?at=cp:2&name=stolen.img"><button id="send">Send</button></form>`, address)
	}))
	defer other.Close()
	tab := chromium.Open(t, other.URL)
	if reply := chromium.Run(tab, chromedp.Action[int64](func(ctx context.Context, _ *chromedp.Target) (int64, error) {
		reply, err := chromedp.RunResponse(ctx, chromedp.Click(chromedp.CSS("#send")))
		if err != nil {
			return 0, err
		}
		return reply.Status, nil
	})); reply != http.StatusForbidden {
		t.Errorf("the form got the status %d", reply)
	}
	if files := r.sh("ls"); strings.Contains(files, "stolen") {
		t.Error("it has made an image")
	}
}
