package kube

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/gentype"

	"github.com/nilfs-csi/nilfs-csi/internal/cluster/pki"
)

const (
	keysEntry   = "keys.json"
	bundleEntry = "ca.crt"
)

// KeyStore gives the store in the driver's Secret of that name.
func (c *Client) KeyStore(secret string) pki.Store {
	return keyStore{c.api.Secrets(c.config.Namespace), secret}
}

type keyStore struct {
	secrets *gentype.Client[*corev1.Secret]
	name    string
}

func (s keyStore) get(ctx context.Context) (*corev1.Secret, error) {
	secret, err := s.secrets.Get(ctx, s.name, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: s.name}}, nil
	}
	return secret, err
}

func (s keyStore) LoadKeys(ctx context.Context) (pki.StoredKeys, error) {
	secret, err := s.get(ctx)
	return pki.StoredKeys{Data: secret.Data[keysEntry], Bundle: secret.Data[bundleEntry], Revision: secret.ResourceVersion}, err
}

// SaveKeys keeps whatever else the Secret has, such as the labels by which Helm knows it.
func (s keyStore) SaveKeys(ctx context.Context, keys pki.StoredKeys) error {
	secret, err := s.get(ctx)
	if err != nil {
		return err
	}
	if secret.ResourceVersion != keys.Revision {
		return pki.ErrStale
	}
	if secret.Data == nil {
		secret.Data = map[string][]byte{}
	}
	for entry, value := range map[string][]byte{keysEntry: keys.Data, bundleEntry: keys.Bundle} {
		if secret.Data[entry] = value; len(value) == 0 {
			delete(secret.Data, entry)
		}
	}
	if keys.Revision == "" {
		_, err = s.secrets.Create(ctx, secret, metav1.CreateOptions{})
	} else {
		_, err = s.secrets.Update(ctx, secret, metav1.UpdateOptions{})
	}
	if apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) {
		return pki.ErrStale
	}
	return err
}
