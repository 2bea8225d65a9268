package archive

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nilfs-csi/nilfs-csi/internal/testutil/s3test"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
)

func nameIn(t *testing.T, namespaceUID string) Name {
	n, err := ParseName(namespaceUID + "/" + strings.Repeat("a", 32) + ".node.example")
	must(t, err)
	return n
}

func TestAClaimsKeyOpensNoOtherArchive(t *testing.T) {
	g, master := newRig(t, 1), NewKey()
	mine, theirs := master.For(nameIn(t, "1")), master.For(nameIn(t, "2"))
	g.key = mine
	must(t, g.replicator(day).Push(t.Context()))
	g.key = master
	g.restoreAll()
	for what, key := range map[string]Key{"another claim's key": theirs, "a key derived from that": theirs.For(nameIn(t, "1"))} {
		_, err := Open(t.Context(), g.store, key)
		testenv.WantErr(t, what, err, ErrWrongKey)
	}
}

func TestARetiredArchiveExpiresUnlessItsVolumeComesBack(t *testing.T) {
	for name, open := range map[string]func(*testing.T) (Tree, error){
		"directory": func(t *testing.T) (Tree, error) { return OpenStore("file://"+t.TempDir(), nil) },
		"S3":        func(t *testing.T) (Tree, error) { return OpenStore("s3://"+s3test.Bucket, s3test.Start(t).Get) },
	} {
		t.Run(name, func(t *testing.T) {
			tree, err := open(t)
			must(t, err)
			expires(t, Claims{tree})
		})
	}
}

func expires(t *testing.T, claims Claims) {
	master, end, rigs := NewKey(), time.Now().Add(day), map[string]*rig{}
	for _, uid := range []string{"deleted", "undeleted"} {
		g, n := newRig(t, 1), nameIn(t, uid)
		g.store, g.key, rigs[uid] = claims.Store(n), master.For(n), g
		must(t, g.replicator(day).Push(t.Context()))
		must(t, claims.Retire(t.Context(), n, g.key, end))
		if names, err := claims.Names(t.Context(), uid); err != nil || !slices.Equal(names, []Name{n}) {
			t.Errorf("%s has %v, %v", uid, names, err)
		}
	}
	must(t, rigs["undeleted"].replicator(day).Push(t.Context()))
	for _, step := range []struct {
		now  time.Time
		want []Name
	}{{end.Add(-time.Minute), nil}, {end, []Name{nameIn(t, "deleted")}}, {end, nil}} {
		if erased, err := claims.Expire(t.Context(), master, step.now); err != nil || !slices.Equal(erased, step.want) {
			t.Errorf("at %v it erased %v, %v", step.now, erased, err)
		}
	}
	rigs["undeleted"].restoreAll()
	_, err := Open(t.Context(), rigs["deleted"].store, master)
	testenv.WantErr(t, "the expired archive", err, ErrNotFound)
	for _, dir := range []string{expiringDir, nameIn(t, "deleted").String() + "/" + partsDir} {
		if left, err := claims.Tree.List(t.Context(), dir); err != nil || len(left) > 0 {
			t.Errorf("it left %v, %v", left, err)
		}
	}
}
