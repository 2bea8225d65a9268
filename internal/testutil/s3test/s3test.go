// Package s3test runs SeaweedFS on loopback, as a real S3 server for one test.
package s3test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

// Bucket exists, and is empty at first.
const Bucket = "archives"

const identities = `{"identities": [{"name": "test", "credentials": [{"accessKey": %q, "secretKey": %q}], "actions": ["Admin", "Read", "Write", "List"]}]}`

// Env has the AWS_ variables that lead to the server.
type Env map[string]string

// Get is os.Getenv for them.
func (e Env) Get(name string) string { return e[name] }

func (e Env) client(t testing.TB) *minio.Client {
	client, err := minio.New(strings.TrimPrefix(e["AWS_ENDPOINT_URL"], "http://"), &minio.Options{
		Creds: credentials.NewStaticV4(e["AWS_ACCESS_KEY_ID"], e["AWS_SECRET_ACCESS_KEY"], ""), Region: e["AWS_REGION"], MaxRetries: 1,
	})
	testenv.Must(t, err)
	return client
}

// Bytes gives the size of the bucket's objects whose names have a prefix.
func (e Env) Bytes(t testing.TB, prefix string) (sum int64) {
	// Cleanups come here too.
	for object := range e.client(t).ListObjectsIter(context.Background(), Bucket, minio.ListObjectsOptions{Prefix: prefix, Recursive: true}) {
		testenv.Must(t, object.Err)
		sum += object.Size
	}
	return sum
}

func program() (string, error) {
	cache, err := os.UserCacheDir()
	if path := filepath.Join(cache, "nilfs-csi", "seaweedfs", "bin", "weed"); err == nil {
		if _, err := os.Stat(path); err == nil {
			return path, nil
		}
	}
	return exec.LookPath("weed")
}

// freePorts gives options with ports that were free a moment ago.
func freePorts(t testing.TB, options ...string) (args []string) {
	for _, option := range options {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		testenv.Must(t, err)
		defer listener.Close()
		args = append(args, fmt.Sprintf("-%s=%d", option, listener.Addr().(*net.TCPAddr).Port))
	}
	return args
}

// Start skips the test if there is no SeaweedFS.
func Start(t testing.TB) Env { return StartAt(t, "127.0.0.1") }

// StartAt is for a test in a network namespace of its own, where S3 may listen at another address.
func StartAt(t testing.TB, host string) Env {
	weed, err := program()
	testenv.Need(t, func() error { return err })
	dir, id, secret := t.TempDir(), rand.Text(), rand.Text()
	config := filepath.Join(dir, "s3.json")
	log, err := os.Create(filepath.Join(dir, "log"))
	testenv.Must(t, errors.Join(err, os.WriteFile(config, fmt.Appendf(nil, identities, id, secret), 0o600)))
	ports := freePorts(t, "s3.port", "s3.port.grpc", "master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc")
	// Unless it is told otherwise, it listens on the machine's address and reports telemetry.
	cmd := exec.Command(weed, append([]string{
		"server", "-dir=" + dir, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.peers=none",
		"-master.volumeSizeLimitMB=1024", "-volume.max=100", "-volume.minFreeSpace=0", "-s3", "-s3.ip.bind=" + host, "-s3.port.iceberg=0", "-s3.config=" + config,
		"-filer.localSocket=" + filepath.Join(dir, "f"), "-s3.localSocket=" + filepath.Join(dir, "s"),
	}, ports...)...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, []string{"HOME=" + dir}, log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	testenv.Must(t, errors.Join(cmd.Start(), log.Close()))
	t.Cleanup(func() {
		testenv.Must(t, cmd.Process.Kill())
		if _ = cmd.Wait(); t.Failed() { // it was killed
			text, _ := os.ReadFile(log.Name())
			t.Logf("the end of the S3 server's log:\n%s", text[max(len(text)-2000, 0):])
		}
	})
	_, port, _ := strings.Cut(ports[0], "=")
	env := Env{"AWS_ENDPOINT_URL": "http://" + net.JoinHostPort(host, port), "AWS_ACCESS_KEY_ID": id, "AWS_SECRET_ACCESS_KEY": secret, "AWS_REGION": "us-east-1"}
	client := env.client(t)
	testenv.Eventually(t, 2*time.Minute, "the S3 server takes an object", func() bool {
		time.Sleep(100 * time.Millisecond)
		_ = client.MakeBucket(t.Context(), Bucket, minio.MakeBucketOptions{}) // an earlier try may have made it
		_, err := client.PutObject(t.Context(), Bucket, "ready", strings.NewReader("x"), 1, minio.PutObjectOptions{})
		return err == nil && client.RemoveObject(t.Context(), Bucket, "ready", minio.RemoveObjectOptions{}) == nil
	})
	return env
}
