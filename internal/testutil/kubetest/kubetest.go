// Package kubetest runs a real API server on loopback, with the controllers
// that bind claims. There is no scheduler and no kubelet.
package kubetest

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"k8s.io/client-go/rest"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

const patience = 3 * time.Minute

// Server is a control plane that ends with its test.
type Server struct {
	// Config is an administrator's, and Kubeconfig a file that says the same.
	Config     *rest.Config
	Kubeconfig string

	t   *testing.T
	dir string
}

// Address gives an IP address on loopback that is likely to be nobody else's, so that any port on it is free.
func Address() string {
	var b [3]byte
	rand.Read(b[:])
	return fmt.Sprintf("127.%d.%d.%d", b[0]%200+1, b[1], b[2]%250+1)
}

func program(name string) (string, error) {
	cache, err := os.UserCacheDir()
	if path := filepath.Join(cache, "nilfs-csi", "apiserver", "bin", name); err == nil {
		if _, err := os.Stat(path); err == nil {
			return path, nil
		}
	}
	return exec.LookPath(name)
}

// Start skips the test if the programs are not installed.
func Start(t *testing.T) *Server {
	t.Helper()
	for _, name := range []string{"etcd", "kube-apiserver", "kube-controller-manager"} {
		testenv.Need(t, func() error { _, err := program(name); return err })
	}
	ip, token := Address(), rand.Text()
	s := &Server{t: t, dir: t.TempDir()}
	s.Kubeconfig = filepath.Join(s.dir, "kubeconfig")
	s.Config = &rest.Config{Host: "https://" + ip + ":6443", BearerToken: token, QPS: -1, TLSClientConfig: rest.TLSClientConfig{CAFile: filepath.Join(s.dir, "own.crt")}}
	s.writeKeys(ip)
	s.write("tokens.csv", token+",admin,admin,system:masters\n")
	s.write("kubeconfig", fmt.Sprintf(`{"apiVersion": "v1", "kind": "Config", "current-context": "test",
"clusters": [{"name": "test", "cluster": {"server": %q, "certificate-authority": "own.crt"}}],
"users": [{"name": "test", "user": {"token": %q}}], "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}]}`, s.Config.Host, token))

	clients, peers := "http://"+ip+":2379", "http://"+ip+":2380"
	s.run("etcd", "--data-dir=etcd", "--unsafe-no-fsync", "--listen-client-urls="+clients, "--advertise-client-urls="+clients,
		"--listen-peer-urls="+peers, "--initial-advertise-peer-urls="+peers, "--initial-cluster=default="+peers)
	s.run("kube-apiserver", "--etcd-servers="+clients, "--bind-address="+ip, "--advertise-address="+ip, "--endpoint-reconciler-type=none",
		"--service-cluster-ip-range=10.78.0.0/24", "--token-auth-file=tokens.csv", "--authorization-mode=RBAC",
		"--disable-admission-plugins=TaintNodesByCondition,ServiceAccount", "--tls-cert-file=own.crt", "--tls-private-key-file=own.key",
		"--service-account-issuer=https://test", "--service-account-key-file=own.key", "--service-account-signing-key-file=own.key",
		"--requestheader-client-ca-file=own.crt", "--requestheader-username-headers=X-Remote-User", "--requestheader-group-headers=X-Remote-Group",
		"--proxy-client-cert-file=own.crt", "--proxy-client-key-file=own.key")
	testenv.Eventually(t, patience, "the API server is ready", func() bool {
		_, err := s.Try("GET", "/readyz", "")
		return err == nil
	})
	s.run("kube-controller-manager", "--kubeconfig=kubeconfig", "--leader-elect=false", "--secure-port=0",
		"--controllers=persistentvolume-binder-controller,persistentvolume-protection-controller", "--flex-volume-plugin-dir=flex")
	return s
}

// writeKeys makes one certificate that is its own authority, and serves both for the server and for its proxy.
func (s *Server) writeKeys(ip string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testenv.Must(s.t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "test"}, IPAddresses: []net.IP{net.ParseIP(ip)}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
	}
	certificate, signErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalECPrivateKey(key)
	testenv.Must(s.t, errors.Join(signErr, keyErr))
	s.write("own.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	s.write("own.key", string(pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: private})))
}

func (s *Server) write(name, text string) {
	testenv.Must(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

func (s *Server) run(name string, args ...string) {
	path, pathErr := program(name)
	log, err := os.Create(filepath.Join(s.dir, name+".log"))
	testenv.Must(s.t, errors.Join(pathErr, err))
	defer log.Close()
	cmd := exec.Command(path, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = s.dir, log, log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	testenv.Must(s.t, cmd.Start())
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended by itself
		if _ = cmd.Wait(); cmd.ProcessState.Exited() {
			text, _ := os.ReadFile(log.Name())
			s.t.Errorf("%s has ended:\n%s", name, text[max(len(text)-2000, 0):])
		}
	})
}

// Try sends JSON, which for PATCH is a merge patch, and gives the reply.
func (s *Server) Try(method, path, body string, args ...any) ([]byte, error) {
	client, err := rest.HTTPClientFor(s.Config)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(context.Background(), method, s.Config.Host+path, strings.NewReader(fmt.Sprintf(body, args...)))
	if err != nil {
		return nil, err
	}
	if request.Header.Set("Content-Type", "application/json"); method == http.MethodPatch {
		request.Header.Set("Content-Type", "application/merge-patch+json")
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%s %s: %s: %s", method, path, response.Status, reply)
	}
	return reply, err
}
