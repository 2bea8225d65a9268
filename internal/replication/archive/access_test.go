package archive

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/s3test"
)

const webIdentityReply = `<AssumeRoleWithWebIdentityResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><AssumeRoleWithWebIdentityResult><Credentials>
<AccessKeyId>id</AccessKeyId><SecretAccessKey>secret</SecretAccessKey><SessionToken>token</SessionToken><Expiration>%s</Expiration>
</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`

func TestAWebIdentityGivesTemporaryCredentials(t *testing.T) {
	sts := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.FormValue("WebIdentityToken") != "the pod's" || r.FormValue("RoleArn") != "role" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		fmt.Fprintf(w, webIdentityReply, time.Now().Add(time.Hour).UTC().Format(time.RFC3339))
	}))
	defer sts.Close()
	token := filepath.Join(t.TempDir(), "token")
	must(t, os.WriteFile(token, []byte("the pod's\n"), 0o600))
	_, signer, err := FromEnvironment("s3://b", s3test.Env{"AWS_WEB_IDENTITY_TOKEN_FILE": token, "AWS_ROLE_ARN": "role", "AWS_ENDPOINT_URL_STS": sts.URL}.Get)
	must(t, err)
	if c, err := signer(t.Context()); err != nil || c != (Credentials{"id", "secret", "token"}) {
		t.Errorf("got %v, %v", c, err)
	}
}

func TestAHungDirectoryIsLeftBehind(t *testing.T) {
	dir := t.TempDir()
	head := filepath.Join(dir, headName)
	must(t, syscall.Mkfifo(head, 0o600)) // opening it waits for a writer
	store, err := OpenStore("file://"+dir, nil)
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := Open(ctx, store, NewKey()); !errors.Is(err, context.DeadlineExceeded) {
		t.Error(err)
	}
	writer, err := os.OpenFile(head, os.O_RDWR, 0)
	must(t, errors.Join(err, writer.Close()))
}

func TestWithoutCredentialsNobodyIsAsked(t *testing.T) {
	if _, _, err := FromEnvironment("s3://b", s3test.Env{}.Get); err == nil || !strings.Contains(err.Error(), "no credentials") {
		t.Error(err)
	}
}

func TestAStoreWithItsOwnAuthority(t *testing.T) {
	server := httptest.NewTLSServer(http.NotFoundHandler())
	defer server.Close()
	a, signer, err := FromEnvironment("s3://bucket", s3test.Env{
		"AWS_ENDPOINT_URL": server.URL, "AWS_REGION": "r", "AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret",
	}.Get)
	must(t, err)
	open := func() error {
		store, err := a.Open(signer)
		must(t, err)
		_, err = Open(t.Context(), store, NewKey())
		return err
	}
	if err := open(); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("without the authority: %v", err)
	}
	a.CA = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	if err := open(); err == nil || !strings.Contains(err.Error(), "bucket does not exist") {
		t.Errorf("with it, the server's answer should come through: %v", err)
	}
}
