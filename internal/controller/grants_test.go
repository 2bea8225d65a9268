package controller

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/ids"
	"github.com/nilfs-csi/nilfs-csi/internal/api/nodeapi"
	"github.com/nilfs-csi/nilfs-csi/internal/cluster"
	"github.com/nilfs-csi/nilfs-csi/internal/controller/catalog"
	"github.com/nilfs-csi/nilfs-csi/internal/replication/archive"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

type oneNamespace struct{ cluster.API }

func (oneNamespace) Owner(context.Context, string, ids.ID) (cluster.Owner, error) {
	return cluster.Owner{NamespaceUID: "owner"}, nil
}

func TestANodeGetsOnlyTheKeysOfItsOwnVolumes(t *testing.T) {
	dir, master := filepath.Join(t.TempDir(), "main"), archive.NewKey()
	testenv.Must(t, errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(dir+"/url", []byte("file://"+t.TempDir()), 0o600), os.WriteFile(dir+"/key", []byte(master.Text()), 0o600)))
	own, other := "vol:a:"+strings.Repeat("1", 32), "vol:b:"+strings.Repeat("1", 32)
	got := NewRouter(oneNamespace{}, new(Nodes), catalog.New(filepath.Dir(dir))).grant(t.Context(), "a", &nodeapi.ArchiveWants{Volumes: []*nodeapi.ArchiveWant{
		{VolumeId: own, Store: "main", NamespaceUid: "former"}, {VolumeId: other, Store: "main"},
	}}).GetVolumes()
	name, err := archive.NameOf("owner", own)
	if testenv.Must(t, err); !bytes.Equal(got[0].GetKey(), master.For(name).Bytes()) || bytes.Contains(got[0].GetKey(), master.Bytes()[:8]) {
		t.Error("its own volume's key is not the derived one")
	}
	if got[1].GetKey() != nil || !strings.Contains(got[1].GetRefusal(), "not a volume of the node a") {
		t.Errorf("for another node's volume it got %v", got[1])
	}
}
