package archive

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/semaphore"
)

// Address says where a store is.
type Address struct {
	// URL is s3://BUCKET/PREFIX or file:///DIR. The rest is for a bucket, and optional.
	URL, Endpoint, Region string
	// CA has, in PEM, the authorities to trust in place of the system's.
	CA string
}

// Credentials sign requests to a bucket.
type Credentials struct{ ID, Secret, Token string }

// Signer gives the credentials for the next request.
type Signer func(context.Context) (Credentials, error)

// OpenStore takes s3://BUCKET/PREFIX or file:///DIR. It makes no request. For a bucket,
// getenv gives the usual AWS_ variables.
func OpenStore(location string, getenv func(string) string) (Tree, error) {
	a, signer, err := FromEnvironment(location, getenv)
	if err != nil {
		return nil, err
	}
	return a.Open(signer)
}

// FromEnvironment is the first half of OpenStore.
func FromEnvironment(location string, getenv func(string) string) (a Address, _ Signer, _ error) {
	a.URL = location
	if u, err := a.parse(); err != nil || u.Scheme == "file" {
		return a, func(context.Context) (Credentials, error) { return Credentials{}, nil }, err
	}
	a.Endpoint = cmp.Or(getenv("AWS_ENDPOINT_URL_S3"), getenv("AWS_ENDPOINT_URL"))
	a.Region = cmp.Or(getenv("AWS_REGION"), getenv("AWS_DEFAULT_REGION"))
	if bundle := getenv("AWS_CA_BUNDLE"); bundle != "" {
		text, err := os.ReadFile(bundle)
		if err != nil {
			return a, nil, err
		}
		a.CA = string(text)
	}
	found, err := a.findCredentials(getenv)
	return a, func(ctx context.Context) (Credentials, error) {
		v, err := found.GetWithContext(&credentials.CredContext{Context: ctx, Client: identityClient})
		return Credentials{v.AccessKeyID, v.SecretAccessKey, v.SessionToken}, err
	}, err
}

func (a Address) parse() (*url.URL, error) {
	u, err := url.Parse(a.URL)
	switch {
	case err != nil || u.Scheme == "" || u.Opaque != "":
	case u.User != nil:
		return nil, errors.New("the archive's URL must hold no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	case strings.ContainsAny(a.URL, "?#"):
		return nil, errors.New("the archive's URL must have no ? or #: set AWS_ENDPOINT_URL and AWS_REGION")
	case u.Scheme == "s3" && u.Host != "", u.Scheme == "file" && u.Host == "" && filepath.IsAbs(u.Path):
		return u, nil
	}
	return nil, errors.New("an archive's URL is s3://BUCKET/PREFIX or file:///DIR")
}

// Open makes no request.
func (a Address) Open(signer Signer) (Tree, error) {
	switch u, err := a.parse(); {
	case err != nil:
		return nil, err
	case u.Scheme == "file":
		return impatient{directory(u.Path), semaphore.NewWeighted(maxCalls)}, nil
	default:
		return a.openBucket(u.Host, strings.Trim(u.Path, "/"), signer)
	}
}

// findCredentials never asks a cloud's metadata address, which would hand over the rights of the whole node.
func (a Address) findCredentials(getenv func(string) string) (*credentials.Credentials, error) {
	const containerURI = "AWS_CONTAINER_CREDENTIALS_FULL_URI"
	switch id, secret, tokenFile := getenv("AWS_ACCESS_KEY_ID"), getenv("AWS_SECRET_ACCESS_KEY"), getenv("AWS_WEB_IDENTITY_TOKEN_FILE"); {
	case id != "" && secret != "":
		return credentials.NewStaticV4(id, secret, getenv("AWS_SESSION_TOKEN")), nil
	case getenv("AWS_PROFILE") != "" || getenv("AWS_SHARED_CREDENTIALS_FILE") != "":
		return credentials.NewFileAWSCredentials(getenv("AWS_SHARED_CREDENTIALS_FILE"), getenv("AWS_PROFILE")), nil
	case tokenFile != "":
		endpoint := credentials.DefaultSTSRoleEndpoint
		if a.Region != "" {
			endpoint = "https://sts." + a.Region + ".amazonaws.com"
		}
		return credentials.New(&credentials.STSWebIdentity{
			STSEndpoint: cmp.Or(getenv("AWS_ENDPOINT_URL_STS"), getenv("AWS_ENDPOINT_URL"), endpoint), RoleARN: getenv("AWS_ROLE_ARN"),
			GetWebIDTokenExpiry: func() (*credentials.WebIdentityToken, error) {
				token, err := os.ReadFile(tokenFile)
				return &credentials.WebIdentityToken{Token: strings.TrimSpace(string(token))}, err
			},
		}), nil
	// This provider reads the process's own environment, and without the variable would ask the metadata address.
	case getenv(containerURI) != "" && os.Getenv(containerURI) != "":
		return credentials.NewIAM(""), nil
	}
	return nil, errors.New("there are no credentials for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or give the pod a workload identity")
}
