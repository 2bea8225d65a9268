package archive

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

const (
	// requestTime lets a part pass at about 30 KiB/s.
	requestTime = 5 * time.Minute
	maxTries    = 4
)

// bucket is a Store in S3.
type bucket struct {
	client       *minio.Core
	name, prefix string
}

func openBucket(name, prefix string, getenv func(string) string) (Store, error) {
	endpoint, err := url.Parse(cmp.Or(getenv("AWS_ENDPOINT_URL_S3"), getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" {
		return nil, errors.New("AWS_ENDPOINT_URL must be http://HOST:PORT or https://HOST:PORT")
	}
	o := &minio.Options{Secure: endpoint.Scheme == "https", Region: cmp.Or(getenv("AWS_REGION"), getenv("AWS_DEFAULT_REGION")), MaxRetries: maxTries}
	if o.Creds, err = findCredentials(getenv); err != nil {
		return nil, err
	}
	if o.Transport, err = newTransport(o.Secure, getenv("AWS_CA_BUNDLE")); err != nil {
		return nil, err
	}
	client, err := minio.NewCore(endpoint.Host, o)
	return bucket{client, name, prefix}, err
}

// findCredentials never asks a cloud's metadata address, which would hand over the rights of the whole node.
func findCredentials(getenv func(string) string) (*credentials.Credentials, error) {
	switch id, secret := getenv("AWS_ACCESS_KEY_ID"), getenv("AWS_SECRET_ACCESS_KEY"); {
	case id != "" && secret != "":
		return credentials.NewStaticV4(id, secret, getenv("AWS_SESSION_TOKEN")), nil
	case getenv("AWS_PROFILE") != "" || getenv("AWS_SHARED_CREDENTIALS_FILE") != "":
		return credentials.NewFileAWSCredentials(getenv("AWS_SHARED_CREDENTIALS_FILE"), getenv("AWS_PROFILE")), nil
	}
	return nil, errors.New("there are no credentials for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE")
}

func newTransport(secure bool, bundle string) (*http.Transport, error) {
	transport, err := minio.DefaultTransport(secure)
	if err != nil || !secure || bundle == "" {
		return transport, err
	}
	authorities, err := os.ReadFile(bundle)
	if transport.TLSClientConfig.RootCAs = x509.NewCertPool(); err == nil && !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(authorities) {
		err = fmt.Errorf("%s, which AWS_CA_BUNDLE names, has no certificate", bundle)
	}
	return transport, err
}

func (b bucket) key(name string) string { return path.Join(b.prefix, name) }

func (b bucket) explain(verb, name string, err error) error {
	if err == nil {
		return nil
	}
	switch minio.ToErrorResponse(err).Code {
	case minio.NoSuchKey:
		err = fs.ErrNotExist
	case minio.PreconditionFailed, "ConditionalRequestConflict":
		err = errConflict
	}
	return fmt.Errorf("%s s3://%s/%s: %w", verb, b.name, b.key(name), err)
}

func (b bucket) Get(ctx context.Context, name string) ([]byte, Version, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	body, info, _, err := b.client.GetObject(ctx, b.name, b.key(name), minio.GetObjectOptions{})
	if err != nil {
		return nil, "", b.explain("reading", name, err)
	}
	defer body.Close()
	data := bytes.NewBuffer(make([]byte, 0, min(max(info.Size, 0), maxObject)+bytes.MinRead))
	_, err = data.ReadFrom(io.LimitReader(body, maxObject))
	return data.Bytes(), Version(info.ETag), b.explain("reading", name, err)
}

func (b bucket) put(ctx context.Context, name string, data []byte, o minio.PutObjectOptions) (Version, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	// The store checks the MD5, and the encryption guards against forgery.
	o.DisableMultipart, o.SendContentMd5, o.DisableContentSha256 = true, true, true
	info, err := b.client.Client.PutObject(ctx, b.name, b.key(name), bytes.NewReader(data), int64(len(data)), o)
	return Version(info.ETag), b.explain("writing", name, err)
}

func (b bucket) Put(ctx context.Context, name string, data []byte) error {
	_, err := b.put(ctx, name, data, minio.PutObjectOptions{})
	return err
}

func (b bucket) Replace(ctx context.Context, name string, data []byte, old Version) (Version, error) {
	var o minio.PutObjectOptions
	if old == "" {
		o.SetMatchETagExcept("*")
	} else {
		o.SetMatchETag(string(old))
	}
	return b.put(ctx, name, data, o)
}

func (b bucket) Delete(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	return b.explain("deleting", name, b.client.RemoveObject(ctx, b.name, b.key(name), minio.RemoveObjectOptions{}))
}

func (b bucket) List(ctx context.Context, dir string) (names []string, _ error) {
	for object := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.key(dir) + "/"}) {
		if object.Err != nil {
			return nil, b.explain("listing", dir, object.Err)
		}
		if !strings.HasSuffix(object.Key, "/") {
			names = append(names, path.Join(dir, path.Base(object.Key)))
		}
	}
	return names, ctx.Err()
}
