package browse

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// server answers the page. Its routes are no promise: the page and the program are always of one version.
type server struct {
	Source
	listing last[[]kubectlapi.File]
	changes last[changes]
}

// request has the parameters that all routes share. In a URL, a path is escaped as in JSON.
type request struct {
	claim string
	kubectlapi.Query
	form url.Values
}

func parse(r *http.Request) (request, error) {
	form := r.URL.Query()
	var name diff.Path
	err := name.UnmarshalText([]byte(form.Get("path")))
	return request{form.Get("claim"), kubectlapi.Query{
		At: form.Get("at"), From: form.Get("from"), Path: kubectlapi.CleanPath(string(name)), Volume: form.Get("volume"), Overwrite: form.Get("overwrite"),
	}, form}, err
}

func routes(source Source) http.Handler {
	s, mux := &server{Source: source}, http.NewServeMux()
	files, _ := fs.Sub(page, "page") // the name is valid
	mux.Handle("GET /", http.FileServerFS(files))
	mux.Handle("GET /claims", answer(func(ctx context.Context, _ request) ([]string, error) { return s.Claims(ctx) }))
	mux.Handle("GET /timeline", answer(s.timeline))
	mux.Handle("GET /resolve", answer(s.resolve))
	mux.Handle("GET /kept", answer(s.kept))
	mux.Handle("GET /files", answer(s.files))
	mux.Handle("GET /versions", answer(func(ctx context.Context, r request) ([]kubectlapi.Version, error) {
		return kubectlapi.CallAll[kubectlapi.Version](ctx, s, kubectlapi.OpVersions, r.claim, kubectlapi.Query{Path: r.Path, Volume: r.Volume})
	}))
	mux.Handle("GET /preview", answer(s.preview))
	mux.Handle("GET /compare", answer(s.compare))
	mux.Handle("GET /commands", answer(func(_ context.Context, r request) (Commands, error) {
		return s.Commands(r.claim, r.Query, r.form.Get("name")), nil
	}))
	mux.HandleFunc("GET /download", s.download)
	mux.Handle("POST /undo", answer(s.undo))
	mux.Handle("POST /restore", answer(s.restore))
	return mux
}

func answer[T any](f func(context.Context, request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var reply T
		q, err := parse(r)
		if err == nil {
			reply, err = f(r.Context(), q)
		}
		if err != nil {
			refuse(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(reply) // the page notices a reply that is cut
	}
}

func refuse(w http.ResponseWriter, err error) {
	http.Error(w, display.Plain(err.Error()), http.StatusUnprocessableEntity)
}

// found is the checkpoint for what the user has typed.
type found struct {
	kubectlapi.Resolved
	// Words says how far that is, as the end of a sentence.
	Words string `json:"words"`
}

func (s *server) resolve(ctx context.Context, r request) (found, error) {
	at, err := kubectlapi.Portable(r.At, time.Now())
	if err != nil {
		return found{}, err
	}
	resolved, err := kubectlapi.Call[kubectlapi.Resolved](ctx, s, kubectlapi.OpResolve, r.claim, kubectlapi.Query{At: at, Volume: r.Volume})
	return found{resolved, resolved.Words(resolved.Time)}, err
}

// kept reports whether the volume itself has a checkpoint of its archive.
func (s *server) kept(ctx context.Context, r request) (bool, error) {
	resolved, err := kubectlapi.Call[kubectlapi.Resolved](ctx, s, kubectlapi.OpRecall, r.claim, kubectlapi.Query{At: r.At})
	return resolved.Archive == "", err
}

// download gives a file's bytes, or with tar=true an archive. It breaks the connection unless all has arrived.
func (s *server) download(w http.ResponseWriter, httpRequest *http.Request) {
	r, err := parse(httpRequest)
	if err != nil {
		refuse(w, err)
		return
	}
	ctx, name := httpRequest.Context(), diff.Path(path.Base(r.Path)).String()
	if name == "." {
		name = path.Base(r.claim)
	}
	var contents io.ReadCloser
	if r.form.Get("tar") == "true" {
		name += ".tar"
		contents, err = s.Open(ctx, kubectlapi.OpExport, r.claim, r.Query)
	} else {
		contents, err = kubectlapi.OpenFile(ctx, s, r.claim, r.Query)
	}
	if err != nil {
		refuse(w, err)
		return
	}
	defer contents.Close()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	if _, err := io.Copy(w, contents); err != nil {
		panic(http.ErrAbortHandler)
	}
}

// outcome is that of an action.
type outcome struct {
	Text string `json:"text"`
}

// A missing moment would let the node choose one, which is not the one that the page shows.
var errNoMoment = errors.New("choose a moment first")

func (s *server) restore(ctx context.Context, r request) (outcome, error) {
	if r.At == "" {
		return outcome{}, errNoMoment
	}
	text, err := s.Restore(ctx, r.claim, r.Query, r.form.Get("name"))
	return outcome{text}, err
}

func (s *server) undo(ctx context.Context, r request) (outcome, error) {
	if r.At == "" {
		return outcome{}, errNoMoment
	}
	done, err := kubectlapi.Call[kubectlapi.Undone](ctx, s, kubectlapi.OpUndo, r.claim, r.Query)
	if err != nil {
		return outcome{}, err
	}
	var text strings.Builder
	if done.Print(&text); done.Changed() {
		back := kubectlapi.Query{At: r.At, From: fmt.Sprint("cp:", done.Before.Checkpoint), Path: r.Path}
		fmt.Fprintln(&text, "To take this back:", s.Commands(r.claim, back, "").Undo)
	}
	return outcome{text.String()}, nil
}
