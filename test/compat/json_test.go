package compat

import (
	"cmp"
	"encoding/json"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/nilfs-csi/nilfs-csi/internal/api/kubectlapi"
	"github.com/nilfs-csi/nilfs-csi/internal/testutil/testenv"
	"github.com/nilfs-csi/nilfs-csi/pkg/nilfs/diff"
)

// documents are the replies of the aggregated API, which `kubectl nilfs -o json`
// prints too, and the output that would take a mount to observe.
var documents = map[string]reflect.Type{
	"nilfs-csi diff":    reflect.TypeFor[diff.Entry](),
	"reply to diff":     reflect.TypeFor[kubectlapi.Change](),
	"reply to forget":   reflect.TypeFor[kubectlapi.Forgotten](),
	"reply to import":   reflect.TypeFor[kubectlapi.Imported](),
	"reply to resolve":  reflect.TypeFor[kubectlapi.Resolved](),
	"reply to rollback": reflect.TypeFor[kubectlapi.Rolled](),
	"reply to status":   reflect.TypeFor[kubectlapi.Status](),
	"reply to timeline": reflect.TypeFor[kubectlapi.Moment](),
	"reply to versions": reflect.TypeFor[kubectlapi.Version](),
}

// jsonFields lists the fields of the documents, and of what the listing commands print.
func jsonFields(t *testing.T) (names []string) {
	for name, typ := range documents {
		names = append(names, fieldsOf(name+" ", typ)...)
	}
	binary, image := testenv.Binary(t), filepath.Join(t.TempDir(), "volume.img")
	run(t, binary, "mkfs", image, "--size=32Mi")
	for _, command := range []string{"lscp", "lssu"} {
		var rows []map[string]json.RawMessage
		must(t, json.Unmarshal([]byte(run(t, binary, command, image, "--json")), &rows))
		for _, row := range rows {
			for field := range row {
				names = append(names, "nilfs-csi "+command+" ."+field)
			}
		}
	}
	return names
}

// fieldsOf lists the paths that encoding/json gives to the fields of a type.
func fieldsOf(path string, typ reflect.Type) (names []string) {
	for typ.Kind() == reflect.Slice || typ.Kind() == reflect.Pointer {
		typ = typ.Elem()
	}
	if typ.Kind() != reflect.Struct {
		return nil
	}
	for field := range typ.Fields() {
		switch tag, _, _ := strings.Cut(field.Tag.Get("json"), ","); {
		case field.Anonymous && tag == "":
			names = append(names, fieldsOf(path, field.Type)...)
		case field.IsExported() && tag != "-":
			name := path + "." + cmp.Or(tag, field.Name)
			names = append(append(names, name), fieldsOf(name, field.Type)...)
		}
	}
	return names
}
