// Package browse serves the page on which a person finds a moment, and gets files back from it.
//
// The page acts with its user's rights, so only that user's browser may reach it. It listens on
// loopback, its address has a secret, and it refuses other host names and origins. A volume's names and
// contents are hostile: they leave as JSON or as attachments, and the page's policy forbids making markup of strings.
package browse

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/cli/browser"
	"github.com/spf13/cobra"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// Source has the claims. It is used concurrently.
type Source interface {
	// Caller gives errors.ErrUnsupported for OpStatus if there is no cluster.
	kubectlapi.Caller
	// Claims lists names for the other methods. The page starts with the first.
	Claims(ctx context.Context) ([]string, error)
	// SnapshotNames gives the objects behind the names in a timeline, as far as they are known.
	SnapshotNames(ctx context.Context, claim string) map[string]string
	// Restore makes a new claim or image from the query's moment, and says what it has done.
	Restore(ctx context.Context, claim string, q kubectlapi.Query, name string) (string, error)
	// Commands gives those that do what the page's buttons would.
	Commands(claim string, q kubectlapi.Query, name string) Commands
}

// Commands are ready for a shell.
type Commands struct {
	Download string `json:"download"`
	Undo     string `json:"undo"`
	Restore  string `json:"restore"`
}

// UndoFlags gives the flags with which either program's undo does what a query asks.
func UndoFlags(q kubectlapi.Query) string {
	flags := " --at " + display.ShellQuote(q.At)
	if q.From != "" {
		flags += " --revert " + display.ShellQuote(q.From)
	}
	if q.Overwrite != "" {
		flags += " --overwrite"
	}
	return flags
}

// Flags are those of both programs' command.
type Flags struct {
	port uint16
	open bool
}

// AddTo declares them.
func (f *Flags) AddTo(cmd *cobra.Command) {
	cmd.Flags().Uint16Var(&f.port, "port", 0, "the port on 127.0.0.1 (default: a free one)")
	cmd.Flags().BoolVar(&f.open, "open", true, "open the page in a browser; --open=false only prints its address")
}

// Run prints the page's address, and serves it until the command's context ends.
func (f Flags) Run(cmd *cobra.Command, source Source) error {
	ctx := cmd.Context()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprint("127.0.0.1:", f.port))
	if err != nil {
		return err
	}
	secret := rand.Text()
	address := fmt.Sprintf("http://%s/%s/", listener.Addr(), secret)
	fmt.Fprintln(cmd.OutOrStdout(), address)
	fmt.Fprintln(cmd.ErrOrStderr(), "Whoever has this address acts with your rights. Ctrl-C ends it.")
	if f.open {
		// On a command line, other users could read the secret.
		file, err := os.CreateTemp("", "nilfs-browse-*.html")
		if err != nil {
			return errors.Join(err, listener.Close())
		}
		defer func() { _ = os.Remove(file.Name()) }() // it is useless from now on
		_, err = fmt.Fprintf(file, `<!doctype html><meta http-equiv="refresh" content="0;url=%s">`, address)
		go func(err error) {
			if browser.Stdout = os.Stderr; err == nil {
				err = browser.OpenFile(file.Name())
			}
			if err != nil {
				fmt.Fprintf(os.Stderr, "Open the address yourself, since no browser starts: %v\n", err)
			}
		}(errors.Join(err, file.Close()))
	}
	server := http.Server{
		Handler: guard(listener.Addr().(*net.TCPAddr).Port, secret, routes(source)), ReadHeaderTimeout: time.Minute,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	stopped := make(chan error)
	context.AfterFunc(ctx, func() {
		// The requests' contexts have ended, so they only have to tidy up.
		bounded, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		_ = server.Shutdown(bounded)
		stopped <- server.Close()
	})
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return <-stopped
}

//go:embed page
var page embed.FS

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// guard passes on only what the page itself asks for, without the secret in its path.
func guard(port int, secret string, next http.Handler) http.Handler {
	next = http.StripPrefix("/"+secret, next)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin", "Cache-Control": "no-store",
			"Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Resource-Policy": "same-origin",
		} {
			w.Header().Set(name, value)
		}
		given, rest, slash := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
		// A link from anywhere may open the page, which then only reads.
		opening := rest == "" && r.Method == http.MethodGet && r.Header.Get("Sec-Fetch-Dest") == "document"
		switch {
		case r.Host != fmt.Sprint("127.0.0.1:", port) && r.Host != fmt.Sprint("localhost:", port):
			http.Error(w, "The page answers only to the host and port that the command has printed.", http.StatusForbidden)
		case origin != "" && origin != "http://"+r.Host, site != "" && site != "same-origin" && site != "none" && !opening:
			http.Error(w, "The page takes no requests from other sites.", http.StatusForbidden)
		case !slash || subtle.ConstantTimeCompare([]byte(given), []byte(secret)) != 1:
			http.Error(w, "Use the whole address that the command has printed. It is new each time.", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}
