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
	"path"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

const (
	// requestTime lets a part pass at about 15 KiB/s.
	requestTime = 5 * time.Minute
	maxTries    = 4
)

// bucket is a Store in S3.
type bucket struct {
	client       *minio.Core
	name, prefix string
}

// identityClient fetches temporary credentials.
var identityClient = &http.Client{Timeout: 20 * time.Second}

func (a Address) openBucket(name, prefix string, signer Signer) (Tree, error) {
	endpoint, err := url.Parse(cmp.Or(a.Endpoint, "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" {
		return nil, errors.New("AWS_ENDPOINT_URL must be http://HOST:PORT or https://HOST:PORT")
	}
	secure := endpoint.Scheme == "https"
	transport, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	if secure && a.CA != "" {
		if transport.TLSClientConfig.RootCAs = x509.NewCertPool(); !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM([]byte(a.CA)) {
			return nil, errors.New("the store's CA bundle has no certificate in PEM")
		}
	}
	client, err := minio.NewCore(endpoint.Host, &minio.Options{
		Secure: secure, Region: a.Region, MaxRetries: maxTries, Transport: transport, Creds: credentials.New(provider(signer)),
	})
	return bucket{client, name, prefix}, err
}

// provider implements credentials.Provider, and leaves caching to the Signer.
type provider Signer

func (provider) IsExpired() bool { return true }

func (p provider) Retrieve() (credentials.Value, error) { return p.RetrieveWithCredContext(nil) }

func (p provider) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	c, err := p(context.Background()) // identityClient bounds the wait
	return credentials.Value{AccessKeyID: c.ID, SecretAccessKey: c.Secret, SessionToken: c.Token, SignerType: credentials.SignatureV4}, err
}

func (b bucket) Sub(dir string) Tree { return bucket{b.client, b.name, b.key(dir)} }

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

func (b bucket) List(ctx context.Context, dir string) ([]string, error) {
	return b.list(ctx, dir, false)
}

func (b bucket) Dirs(ctx context.Context) ([]string, error) { return b.list(ctx, "", true) }

func (b bucket) list(ctx context.Context, dir string, dirs bool) (names []string, _ error) {
	prefix := strings.TrimPrefix(b.key(dir)+"/", "/")
	for object := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: prefix}) {
		if object.Err != nil {
			return nil, b.explain("listing", dir, object.Err)
		}
		if object.Key != prefix && strings.HasSuffix(object.Key, "/") == dirs {
			names = append(names, path.Join(dir, path.Base(object.Key)))
		}
	}
	return names, ctx.Err()
}
